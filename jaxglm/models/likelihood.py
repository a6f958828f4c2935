"""The description of a model whose log-likelihood the user writes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

from jaxglm.data.opening import open_source
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import FormulaError
from jaxglm.models.fit import Fit
from jaxglm.models.fitting import fit_model, fit_options
from jaxglm.models.levels import with_levels
from jaxglm.models.likelihood_arguments import check_arguments, likelihood_spec
from jaxglm.models.model import Model
from jaxglm.spec.arguments import frozen
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.params import Param


@dataclass(frozen=True, repr=False)
class Likelihood(Model):
    """A model given by the log-likelihood of one row.

    The fit maximises Σ replicate × loglik(row) over the coefficients of the predictors and the parameters.
    The exponential of a coefficient counts as its relativity.

    Args:
        loglik: A function written with `jax.numpy`. Each of its arguments is a predictor, a parameter or a
            column, and is a single number unless it is made a vector.
        predictors: The terms of each linear predictor: {"eta": "area + C(agecat)"}. They may have random
            effects, (1 | g), which a tag correlates across predictors: (1 | tag | g).
        params: The parameters, each a `Param`, a starting value or a list of starting values. Any other name
            in `Fit.params`, such as "eta.Intercept" or "eta.sd(g)", takes one too, on its own scale.
        columns: The column or expression for an argument, where that is not simply its name.
        factors: The arguments that are categories. Each arrives as an integer from 0, in the order of its
            column's levels, or in an order that is given: {"rating": ["poor", "fair", "good"]}.
        each: The predictors that are a vector, with an element for each level of one of `factors`:
            {"eta": "tier"}. That of the base level is 0.
        mean: What the model expects of a row: a function of its predictors, parameters and columns, written
            like `loglik`. With it the fit can be predicted, judged and made a rating plan, as a GLM's can.
        sample: A function that draws the outcomes, for `simulate`. It takes a NumPy generator, and then
            arguments named as for `mean`, each an array with the rows along its first axis.
        cdf: The chance of an outcome up to the row's own, written like `loglik`. It gives residuals.
        response: The column or expression of the outcome that `mean`, `sample` and `cdf` are of. By default
            it is the one column that `loglik` takes and `mean` or `sample` does not.
        exposure: The column or expression that rates are per unit of. By default it is that of an argument
            of `mean` called `exposure`, or else each row is one unit.
        replicate: How many times each row counts. It may be fractional.
        base: Base levels, as for `GLM`.
        groups: Levels that share a coefficient, as for `GLM`.
        fixed: Given relativities, as for `GLM`.
        bounds: Limits on relativities, as for `GLM`.
        monotone: The order of a factor's effects, as for `GLM`.
        shrink: The ridge strength of a term, as for `GLM`.
        lasso: The strength of a penalty on a term's absolute coefficients, as for `GLM`.
        fuse: The strength of a penalty on the differences of neighbouring levels, as for `GLM`.
        neighbours: The pairs of levels that are next to each other, as for `GLM`.
        missing: What a missing value does: "error", "drop" the row, or give a factor a "level" for it.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxglm
        >>> def exponential(eta, amount):
        ...     return -eta - amount * jnp.exp(-eta)
        >>> rows = {"area": ["A", "A", "A", "B", "B"], "amount": [1.0, 2.0, 3.0, 5.0, 7.0]}
        >>> fit = jaxglm.Likelihood(exponential, {"eta": "area"}).fit(rows)
        >>> fit.predict(rows, lambda eta: jnp.exp(eta)).round(3).tolist()
        [2.0, 2.0, 2.0, 6.0, 6.0]
    """

    loglik: Callable[..., Any]
    predictors: Mapping[str, str] | None = None
    params: Mapping[str, Param | float | Sequence[float]] | None = None
    _: KW_ONLY
    columns: Mapping[str, str] | None = None
    factors: Sequence[str] | Mapping[str, Sequence[Any] | None] | None = None
    each: Mapping[str, str] | None = None
    mean: Callable[..., Any] | None = None
    sample: Callable[..., Any] | None = None
    cdf: Callable[..., Any] | None = None
    response: str | None = None
    exposure: str | None = None
    replicate: str | None = None
    base: str | Mapping[str, Any] = "largest"
    groups: Mapping[str, Any] | None = None
    fixed: Mapping[str, Any] | None = None
    bounds: Mapping[str, Any] | None = None
    monotone: Mapping[str, Any] | None = None
    shrink: Mapping[str, Any] | None = None
    lasso: Mapping[str, Any] | None = None
    fuse: Mapping[str, Any] | None = None
    neighbours: Mapping[str, Any] | None = None
    missing: str = "error"

    def __post_init__(self) -> None:
        for role in ("predictors", "params", "columns", "factors", "each"):
            object.__setattr__(self, role, frozen(getattr(self, role)))
        check_arguments(self)
        super().__post_init__()

    @cached_property
    def spec(self) -> LikelihoodSpec:
        """The parsed arguments, for jaxglm's own use."""
        return likelihood_spec(self, self._shared_arguments())

    def fit(
        self,
        data: Any,
        *,
        information: str = "observed",
        optimizer: Any = "newton",
        start: Mapping[str, float] | Fit | None = None,
        starts: int | Sequence[Mapping[str, float] | Fit] | None = None,
        seed: int = 0,
        max_iterations: int | None = None,
        progress: bool = False,
        reml: bool = False,
        quadrature: int | str = "auto",
        memory_limit: str | int | None = None,
        devices: Any = None,
    ) -> Fit:
        """Fit the model by maximum likelihood.

        Args:
            data: The rows, in any form that `GLM.fit` takes.
            information: Only "observed": a custom likelihood has no expected information.
            optimizer: "newton", "lbfgs" or an optax transformation.
            start: An earlier fit, or starting values by name. Other coefficients start at 0.
            starts: How many starts to climb from, the model's own among them and the rest random; or a list
                of starts. The best maximum is the fit, and `Fit.maxima` lists them all.
            seed: That of the random starts.
            max_iterations: When to give up.
            progress: Whether to show a progress bar on `sys.stderr` when the fit takes a while.
            reml: Whether to estimate random effects' variances by REML, which integrates out the
                coefficients of the first predictor.
            quadrature: The number of points for each random effect of one grouping factor. 1 is Laplace's
                approximation, and "auto" takes as many as the log-likelihood needs.
            memory_limit: How much the rows may take, such as "2GB", before they are kept on disk.
            devices: "cpu" or "gpu" for all of that kind, "gpu:0,2" for some, a number, or JAX devices.

        Returns:
            The fit. One that does not converge raises `ConvergenceError` instead.
        """
        if information == "expected":
            raise FormulaError("A custom likelihood has no expected information. Use information='observed'.")
        options = fit_options(
            start,
            information=information,
            optimizer=optimizer,
            max_iterations=max_iterations,
            starts=starts,
            seed=seed,
            progress=progress,
            reml=reml,
            quadrature=quadrature,
        )
        placement = Placement.of(memory_limit, devices)
        source = open_source(data)
        return fit_model(with_levels(self, source, placement), source, options, placement)
