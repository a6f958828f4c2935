"""Reading the model file: JSON with no rows and no code. `docs/file-formats.md` describes it."""

from __future__ import annotations

import base64
import json
import math
import os
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxglm.design.coding import Coding
from jaxglm.design.expression import Expression
from jaxglm.design.formula import Atom
from jaxglm.design.groupings import Effect, Grouping
from jaxglm.design.terms import Design, Term
from jaxglm.design.variables import Factor, Numeric, Variable
from jaxglm.encoding.roles import Roles
from jaxglm.engine.linalg.cholesky import SparseCholesky
from jaxglm.engine.linalg.covariance import Covariance, Zones
from jaxglm.errors import DataError, FormulaError
from jaxglm.models.fit import Fit
from jaxglm.models.glm import GLM
from jaxglm.models.likelihood import Likelihood
from jaxglm.models.model import restoring, variant
from jaxglm.models.model_writer import FORMAT, LEVEL_ARRAYS, MODEL_PARTS, VERSION, checksum
from jaxglm.results.estimates import Effects, Estimates, FittedSmooth, LikelihoodData, Statistics
from jaxglm.results.level_effects import LevelEffects
from jaxglm.results.offsets import restore_offset
from jaxglm.results.result import Result
from jaxglm.spec.arguments import frozen
from jaxglm.spec.glm import GLMSpec
from jaxglm.spec.likelihood import arguments_of

# Above the dense covariance of the widest model.
MAX_BYTES = 8_000_000_000
# The only classes that a file can name.
_CLASSES: tuple[type, ...] = (GLM, Likelihood, *MODEL_PARTS)
_TYPES = {kind.__name__: kind for kind in _CLASSES}
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}


def load(
    path: str | os.PathLike[str],
    loglik: Callable[..., Any] | None = None,
    *,
    mean: Callable[..., Any] | None = None,
    sample: Callable[..., Any] | None = None,
    cdf: Callable[..., Any] | None = None,
) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is run.

    Args:
        path: The model file.
        loglik: The function of a `Likelihood`, since the file holds no code.
        mean: Its function for the mean, if it had one.
        sample: Its function to draw outcomes, if they are to be simulated.
        cdf: Its distribution function, if residuals are wanted.

    Returns:
        The fit, without its rows.
    """
    document = _read(Path(path).expanduser())
    if isinstance(model := document.get("model"), dict):
        _check_function(model.get("loglik"), loglik, path)
        _check_mean(model.get("mean"), mean, path)
    if loglik is None and (sample or cdf):
        raise FormulaError(f"{path} holds a GLM, whose family needs no sample= or cdf=. Load it without.")
    try:
        with restoring():
            fit = _rebuild(_decode(document, {"loglik": loglik, "mean": mean}))
    except (
        zlib.error,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise DataError(f"{path} does not describe a whole model ({error!r}). Save the fit again.") from error
    if not (sample or cdf):
        return fit
    model = variant(fit.model, sample=sample, cdf=cdf)
    return Fit(model, replace(fit.result, spec=model.spec))


def _check_function(saved: dict[str, Any] | None, given: Any, path: str | os.PathLike[str]) -> None:
    if saved is None and given is not None:
        raise FormulaError(f"{path} holds a GLM, which needs no function. Load it without one.")
    if isinstance(saved, dict) and (given is None or {*arguments_of(given)} != {*saved.get("arguments", ())}):
        raise FormulaError(
            f"{path} holds a custom likelihood but, as always, no code. Pass its function, "
            f"{saved.get('name')}({', '.join(saved.get('arguments', ()))}), as in jaxglm.load(path, loglik)."
        )


def _check_mean(saved: dict[str, Any] | None, given: Any, path: str | os.PathLike[str]) -> None:
    if saved is None and given is not None:
        raise FormulaError(f"The model in {path} was fitted without mean=. Load it without one.")
    if isinstance(saved, dict) and (given is None or {*arguments_of(given)} != {*saved.get("arguments", ())}):
        raise FormulaError(
            f"The model in {path} has a function for its mean too, {saved.get('name')}"
            f"({', '.join(saved.get('arguments', ()))}). Pass it, as in jaxglm.load(path, loglik, mean=mean)."
        )


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            # A data file given by mistake is not read whole.
            if file.read(1000).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] not in b"{[":
                raise ValueError("it does not begin as one")
        if path.stat().st_size > MAX_BYTES:
            raise OSError(0, f"it is larger than a model file may be, {MAX_BYTES:,} bytes")
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{path} is not a whole JSON file ({error}). Give a file that Fit.save wrote. RatingPlan.load "
            "reads a plan."
        ) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(
            f"{path} is not a jaxglm model file. Give one that Fit.save or --out wrote. RatingPlan.load "
            "reads a plan."
        )
    if document.get("version") not in range(1, VERSION + 1):
        raise DataError(
            f"{path} has format version {document.get('version')!r}, and this jaxglm reads up to version "
            f"{VERSION}. Upgrade jaxglm."
        )
    if document.pop("checksum", None) != checksum(document):
        raise DataError(
            f"{path} has changed since it was saved: its checksum is wrong. Restore it, or fit again."
        )
    return document


def _rebuild(document: dict[str, Any]) -> Fit:
    variables = [_rebuild_variable(**entry) for entry in document["variables"]]
    effects: dict[str, Effects] = {}
    for entry in document["predictors"]:
        first = sum(earlier.coding.size for earlier in effects.values())
        effects[entry["name"]] = _rebuild_effects(entry, variables, first)
    saved = document["estimates"]
    size = len(document["estimates"]["names"])

    def matrix(values: Any) -> np.ndarray:
        return np.array(values, float).reshape(size, np.size(values) // max(size, 1))

    diagonal, values, gradient = (
        np.array(x, float).reshape(size)
        for x in (document["covariance"]["diagonal"], saved["values"], saved["gradient"])
    )
    if "root" in document["covariance"]:
        covariance = _rebuild_covariance(diagonal, document["covariance"])
    else:
        covariance = Covariance(diagonal, matrix(document["covariance"]["factor"]))
    undetermined = matrix(saved["undetermined"])
    estimates = Estimates(
        saved["names"], values, covariance, saved["status"], gradient, undetermined, int(saved["hidden"])
    )
    named = {role: Expression.parse(source) for role, source in document["roles"]["named"].items()}
    spec = document["model"].spec
    offsets = zip(
        spec.offsets if isinstance(spec, GLMSpec) else (), document["roles"]["offsets"], strict=True
    )
    roles = Roles(named, tuple(restore_offset(offset, sources) for offset, sources in offsets))
    statistics = Statistics(**document["statistics"])
    statistics = replace(statistics, smooths=[FittedSmooth(*smooth) for smooth in statistics.smooths])
    if statistics.likelihood_data is not None:
        statistics = replace(statistics, likelihood_data=LikelihoodData(*statistics.likelihood_data))
    random = tuple(_rebuild_levels(entry, variables) for entry in document.get("random", ()))
    if spec.has_random_effects != bool(random):
        raise ValueError("its random effects are not those of its formula")
    return Fit(document["model"], Result(spec, estimates, effects, statistics, roles, random=random))


def _rebuild_covariance(diagonal: np.ndarray, entry: dict[str, Any]) -> Covariance:
    size = len(diagonal)
    root = entry["root"]
    loadings = _rebuild_sparse(entry["loadings"], size, len(root)) if "loadings" in entry else None
    if loadings is None and len(root) != size:
        raise ValueError("its covariance is not that of its estimates")
    zones = None
    if saved := entry.get("zones"):
        count, _ = saved["columns"].shape
        information = SparseCholesky(_rebuild_sparse(saved["sparse"], count, count), saved["columns"])
        zones = Zones(_rebuild_sparse(saved["placement"], size, count), information)
    return Covariance(diagonal, root, loadings, zones)


def _rebuild_sparse(entry: dict[str, Any], rows: int, columns: int) -> sp.csr_array:
    matrix = sp.csr_array((entry["data"], entry["indices"], entry["indptr"]), (rows, columns))
    matrix.check_format()
    return matrix


def _rebuild_levels(entry: dict[str, Any], variables: list[Any]) -> LevelEffects:
    effects = tuple(
        Effect(
            effect["predictor"],
            Term(tuple(variables[index] for index in effect["term"])),
            int(effect["cell"]),
        )
        for effect in entry["effects"]
    )
    factors = tuple(variables[index] for index in entry["factors"])
    grouping = Grouping(factors, entry["cells"], effects, tuple(map(tuple, entry["blocks"])))
    return LevelEffects(grouping, int(entry["first"]), **{name: entry[name] for name in LEVEL_ARRAYS})


def _unpacked(type: str, shape: list[int], bytes: str) -> np.ndarray:
    size = 8 * math.prod(shape)
    if type not in ("<f8", "<i8") or size > MAX_BYTES:
        raise ValueError("an array is of no known type, or too large")
    # No more is unpacked than the shape calls for.
    data = zlib.decompressobj().decompress(base64.b64decode(bytes), size + 1)
    return np.frombuffer(data, type).reshape(shape).copy()


def _rebuild_variable(name: str, source: str, **learned: Any) -> Variable:
    extent = tuple(learned["extent"]) if learned.get("extent") else None
    if "levels" in learned:
        return Factor(
            name,
            Atom.parse(source),
            tuple(learned["levels"]),
            learned["from_numbers"],
            extent,
            learned.get("ordered", False),
        )
    atom = Atom.parse(source)
    return Numeric(
        name,
        (atom, *atom.margins)[learned.get("margin", 0)],
        learned["curve"],
        extent,
        tuple(learned.get("median") or ()) or None,
    )


def _rebuild_effects(entry: dict[str, Any], variables: list[Variable], first: int) -> Effects:
    design = Design(tuple(Term(tuple(variables[index] for index in term)) for term in entry["terms"]))

    def by_cell(values: Any, kind: type = float) -> np.ndarray:
        return np.array(values, kind).reshape(design.size)

    coding = Coding(
        design, dict(zip(design.factors, entry["bases"], strict=True)), by_cell(entry["coefficient"], int)
    )
    blind = None if entry["blind"] is None else by_cell(entry["blind"])
    return Effects(
        coding,
        first,
        by_cell(entry["exposure"]),
        [by_cell(limit) for limit in entry["limits"]],
        blind,
        tuple(entry["shrunk"]),
    )


def _decode(value: Any, functions: dict[str, Any], name: str = "") -> Any:
    """Rebuild a value from its JSON. A saved function is replaced by the user's of the same `name`."""
    if isinstance(value, list):
        return [_decode(item, functions) if isinstance(item, (list, dict)) else item for item in value]
    if not isinstance(value, dict):
        return value
    kind = value.get("$")
    items = {key: _decode(item, functions, key) for key, item in value.items() if key != "$"}
    match kind:
        case None:
            return items
        case "number":
            return _NOT_FINITE[items["value"]]
        case "pairs":
            return {frozen(key): item for key, item in items["value"]}
        case "array":
            return _unpacked(**items)
        case "function":
            return functions[name]
        case "Fit":
            return _rebuild(items)
        case "RatingPlan":
            # The one import from a package above: a model may hold a plan, and plans are made from models.
            from jaxglm.pricing.plans.plan import plan_of
            from jaxglm.pricing.plans.plan_document import tariff_from

            return plan_of(tariff_from(items["plan"]))
    return _TYPES[kind](**items)
