"""A fit's log-likelihood as a pure JAX function of its parameters, for samplers and priors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from jax import Array

from jaxglm.analysis.reattach import with_rows
from jaxglm.analysis.refit import check_fit, encoded_of, training_of
from jaxglm.data.memory import check_room
from jaxglm.design.matrices import diagonal_matrix
from jaxglm.design.products import Block, Columns, Weights, times
from jaxglm.engine.constraints import Constraints
from jaxglm.engine.rows import RowFunction, Values, for_row_functions, replicated
from jaxglm.engine.settings import fitting, jax_settings
from jaxglm.errors import DataError, FormulaError, first_few, warn
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.estimators.predict import scalar_values
from jaxglm.models.fit import Fit
from jaxglm.problem.stated import ordered_pairs
from jaxglm.results.result import Result

# A constraint may be passed by this share of the numbers in it, as an estimate that rests on it may.
_ROUNDING = 1e-10
# Holding φ draws a warning if it leaves a standard error below this share of the fit's.
_NARROWED = 0.95


@fitting()
def log_density(fit: Fit, *, data: Any = None) -> Callable[[Any], Any]:
    """Give the log-likelihood of the fitted rows as a pure JAX function, for a sampler or a prior.

    It has no penalty, and is −∞ outside the model's bounds and orders. What the fit holds constant stays so:
    the entries of fixed and aliased parameters are not read, and a dispersion that is not in `fit.params` is
    held at `fit.dispersion`. Random effects and quasi-likelihoods are refused.

    Args:
        fit: A fitted model.
        data: The fitted rows, which a loaded fit needs.

    Returns:
        A function of one vector in the order of `fit.params`, at which it equals `fit.loglik`. It holds the
        encoded rows in memory. To use it under `jax.jit`, `grad` or `vmap`, first call
        `jax.config.update("jax_enable_x64", True)`.
    """
    check_fit(fit, "log_density")
    _check_has_density(fit.result)
    fit = with_rows(fit, data, "log_density")
    estimates = fit.result.estimates
    with jax_settings():
        compiled = jax.jit(_Density.of(fit))
    size = len(estimates.index)

    def loglik(vector: Any) -> Any:
        """The log-likelihood at a vector in the order of `fit.params`."""
        if isinstance(vector, pd.Series) and set(vector.index) == set(estimates.index):
            vector = vector[estimates.index]
        arrays = [x for x in jax.tree.leaves(vector) if isinstance(x, jax.Array)]
        has_float64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        if not has_float64 and any(x.dtype != np.float64 for x in arrays):
            raise FormulaError(
                "JAX has rounded the parameters to float32, whose 7 digits are too few for a log-likelihood. "
                "Call jax.config.update('jax_enable_x64', True) before making any array."
            )
        with jax_settings():
            vector = jnp.asarray(vector, float) if arrays else np.asarray(vector, float)
            if vector.shape != (size,):
                raise FormulaError(
                    f"The log-density takes one vector of {size:,} numbers, in the order of fit.params, and "
                    f"not the shape {vector.shape}. For several vectors, use jax.vmap."
                )
            if has_float64:
                return compiled(vector)
            # The caller's next JAX operation would round a JAX value.
            with jax.core.eval_context():
                return np.float64(compiled(vector))

    found = float(loglik(fit.params.to_numpy()))
    if not math.isclose(found, fit.loglik, rel_tol=1e-7, abs_tol=1e-7):
        raise DataError(
            f"The log-likelihood at the estimates is {found:.10g}, where the fit has {fit.loglik:.10g}. If "
            "it is undefined on a bound that an estimate rests on, move that bound a little inwards."
        )
    _warn_of_held_dispersion(fit.result)
    return loglik


def _check_has_density(result: Result) -> None:
    if result.random:
        raise FormulaError(
            "log_density cannot take random effects. Fit the grouping as an ordinary factor, and give its "
            "coefficients their normal prior in the sampler."
        )
    if not result.is_glm:
        return
    spec = result.glm
    if not spec.family.has_likelihood or (
        spec.family.dispersion == "none" and result.statistics.dispersion != 1
    ):
        raise FormulaError(
            "log_density needs a likelihood, and this fit has only a quasi-likelihood. For counts, leave out "
            "scale=, and allow for overdispersion with the negative binomial family. For amounts, choose a "
            "family that has a density."
        )
    if math.isinf(result.statistics.loglik):
        raise DataError("Every row is fitted exactly, so the log-likelihood is infinite.")


def _warn_of_held_dispersion(result: Result) -> None:
    """Warn where the estimates move with φ, so that holding it makes them seem surer than they are."""
    estimates = result.estimates
    variances = estimates.covariance.variances
    if not (estimates.hidden and variances[-1] > 0):
        return
    covariance = estimates.covariance.without_zones
    with_phi = covariance.factor @ covariance.factor[-1]
    is_narrowed = (with_phi**2 / variances[-1] > (1 - _NARROWED**2) * variances)[estimates.listed]
    if is_narrowed.any():
        warn(
            f"The dispersion is not in fit.params, so log_density holds it. That leaves "
            f"{first_few(estimates.index[is_narrowed])} less doubt than the fit has. To make it a parameter, "
            "fit with dispersion='1'."
        )


@dataclass(frozen=True, eq=False)
class _Density:
    """The log-likelihood of all the encoded rows, at a vector of the listed estimates.

    Attributes:
        maps: For each predictor, the map from the estimates to the weights of the stored columns.
        in_limit: The replicates once the infinite estimates have fitted some rows exactly, if they do.
        limits: The constraints on the estimates.
    """

    result: Result
    function: RowFunction
    rows: Block
    maps: dict[str, Columns]
    in_limit: Array | None
    limits: Constraints

    @classmethod
    def of(cls, fit: Fit) -> _Density:
        result, encoded, problem = fit.result, encoded_of(fit), training_of(fit).problem
        store, kept = encoded.store, problem.separation.store
        check_room(store.count, store.layout.width + len(encoded.roles.named))
        maps = {}
        for name, effects in result.effects.items():
            cells = encoded.cells[name]
            to_stored = cells.stored @ diagonal_matrix(cells.scales)
            to_stored += cells.indicator @ diagonal_matrix(cells.centres)
            to_cells = effects.coding.matrix @ result.estimates.selection(effects.span)
            maps[name] = Columns(store.layout, sp.csr_array(to_stored @ to_cells))
        function = glm_rows(result.glm).log_density if result.is_glm else encoded.function
        assert function is not None
        rows = store.gathered()
        codes, numeric, columns = jax.device_put((rows.codes, rows.numeric, for_row_functions(rows)))
        in_limit = None if kept is store else jnp.asarray(kept.by_row(_replicates))
        return cls(result, function, Block(codes, numeric, columns, rows.rows), maps, in_limit, _limits(fit))

    def __call__(self, vector: Array) -> Array:
        estimates = self.result.estimates
        point = jnp.concatenate([vector, estimates.values[len(vector) :]])
        is_infinite = np.isinf(estimates.reported)
        # Infinities do not say how they cancel. The fit's own stand for the limit that it found.
        is_limit = jnp.all((point == estimates.reported) | ~is_infinite)
        point = jnp.where(
            estimates.having("fixed", "aliased") | (is_infinite & is_limit), estimates.values, point
        )

        # Otherwise the compiler would work through the rows itself, wherever a step reads only columns.
        codes, numeric, stored = jax.lax.optimization_barrier(self.rows.arrays)
        rows = Block(codes, numeric, stored, self.rows.rows)
        constants, positions = scalar_values(self.result)
        values = {name: jnp.asarray(x) for name, x in constants.items()} | rows.columns
        if self.in_limit is not None:
            values["replicate"] = jnp.where(is_limit, self.in_limit, values["replicate"])
        is_read = ~estimates.having("fixed")[estimates.listed]
        moving = {name: point[at] for name, at in positions.items() if at < len(vector) and is_read[at]}
        for name, columns in self.maps.items():
            b = _product(columns.matrix, point)
            slots = {slot: b[columns.layout.spans[slot]] for slot in columns.slots}
            moving[name] = times(rows, Weights(b[: columns.layout.width], slots))
        by_row = _forwards(lambda values: replicated(self.function(values), values), tuple(moving))
        return jnp.where(_is_outside(self.limits, point), -jnp.inf, by_row(values | moving).sum())


def _replicates(block: Block) -> Array:
    return block.columns["replicate"]


def _limits(fit: Fit) -> Constraints:
    """The model's bounds and orders, as constraints on all the estimates."""
    result, problem = fit.result, training_of(fit).problem
    estimates = result.estimates
    pairs = ordered_pairs(result.spec)
    scalars = {scalar.label: scalar for scalar in problem.scalars.values()}
    parts = [problem.coordinates[name].limits for name in result.effects]
    parts += [scalars[name].constraints for name in estimates.names[result.coefficient_count :]]
    lower, upper = (
        estimates.selection(np.array([estimates.names.index(pair[side]) for pair in pairs], int))
        for side in (0, 1)
    )
    order = Constraints(upper - lower, np.zeros(len(pairs)), np.full(len(pairs), np.inf))
    return Constraints.joined(parts).also(order)


def _product(matrix: sp.csr_array, vector: Array) -> Array:
    entries = matrix.tocoo()
    return jax.ops.segment_sum(entries.data * vector[entries.col], entries.row, matrix.shape[0])


def _is_outside(limits: Constraints, point: Array) -> Array:
    values = _product(limits.matrix, point)
    slack = _ROUNDING * _product(abs(limits.matrix), jnp.abs(point))
    return jnp.any((values + slack < limits.lower) | (values - slack > limits.upper))


def _forwards(function: RowFunction, names: tuple[str, ...]) -> RowFunction:
    """A row function whose derivatives along `names` are taken in forward mode, even under `jax.grad`.

    Reverse mode could not pass the loops in the tails, or a NaN in the unused branch of a `where`.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(point: tuple[Values], change: tuple[Values]) -> tuple[Array, Any]:
        slopes = _forwards(partial(_slopes, function, names), names)(*point)
        return wrapped(*point), sum(slopes[k] * change[0][name] for k, name in enumerate(names))

    return wrapped


def _slopes(function: RowFunction, names: tuple[str, ...], values: Values) -> Array:
    """The function's slopes, along a new first axis."""

    def moved(steps: Array) -> Array:
        return function(values | {name: values[name] + steps[k] for k, name in enumerate(names)})

    return jnp.moveaxis(jax.jacfwd(moved)(jnp.zeros(len(names))), -1, 0)
