"""The cases with smooths, maps and lassos, beside superglm, mgcv and glum. The answers are predictors."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import books
import numpy as np
import pandas as pd
from cases import DEVICES, Answer, Case, Side, Work, jaxglm_poisson
from in_r import in_r

_COMPARED_ROWS = 200
_KNOTS = 10
_STEPS = 20
# Both peers round the numbers to a grid, and choose the strengths on a working model.
_SMOOTH_TOLERANCE = 0.5
_BAM = f"""
fit <- bam(
  claims ~ f0 + f1 + f2 + f3 + f4 + s(x0, bs = "cr") + s(x1, bs = "cr") + s(x2, bs = "cr") + s(x3, bs = "cr"),
  poisson, book, offset = log(exposure), method = "fREML", discrete = TRUE, nthreads = 2
)
link <- predict(fit, book[1:{_COMPARED_ROWS}, ], discrete = FALSE)
write.csv(data.frame(estimate = link, row.names = seq_along(link) - 1))
"""


# The zones are a honeycomb, in rows of `width`. These are mgcv's quickest settings, and the answers agree.
_BAM_MAP = f"""
zones <- max(book$zone) + 1
width <- ceiling(sqrt(zones))
nb <- lapply(1:zones - 1, function(z) {{
  east <- z %% width
  near <- z + c(-width, width, if (east > 0) c(-1, -width - 1), if (east < width - 1) c(1, width + 1))
  near[near >= 0 & near < zones] + 1
}})
names(nb) <- 1:zones - 1
book$zone <- factor(book$zone, levels = names(nb))
fit <- bam(
  claims ~ f0 + f1 + s(zone, bs = "mrf", xt = list(nb = nb)), poisson, book,
  offset = log(exposure), method = "fREML", discrete = TRUE, nthreads = 2
)
link <- predict(fit, book[1:{_COMPARED_ROWS}, ], se.fit = TRUE)
write.csv(data.frame(estimate = link$fit, stderr = link$se.fit, row.names = seq_along(link$fit) - 1))
"""
_ROWS_PER_ZONE = 25


def _model(book: pd.DataFrame, curve: str, **arguments: Any) -> Any:
    import jaxglm

    terms = [curve.format(name) if name[0] == "x" else name for name in books.variables(book)]
    return jaxglm.GLM(f"claims ~ {' + '.join(terms)}", "poisson", exposure="exposure", **arguments)


def jaxglm_smooths(book: pd.DataFrame) -> Work:
    def work() -> Answer:
        fit = _model(book, "s({})").fit(book, reml=True, devices=DEVICES)
        links = fit.predict(book.head(_COMPARED_ROWS), "link", level=0.95)
        return links.rename(columns={"prediction": "estimate"})

    return work


def jaxglm_splines(book: pd.DataFrame) -> Work:
    return lambda: _model(book, "ns({}, df=5)").fit(book, devices=DEVICES).stderr


def superglm_smooths(book: pd.DataFrame) -> Work:
    """On jaxglm's knots, so that the answers can be compared."""
    import superglm

    def feature(name: str) -> Any:
        if name[0] == "f":
            return superglm.Categorical()
        knots = np.quantile(book[name].unique(), np.linspace(0, 1, _KNOTS))
        return superglm.Spline(kind="cr", knots=knots[1:-1])

    x = book[books.variables(book)]
    features = {name: feature(name) for name in x}
    rate = (book["claims"] / book["exposure"]).to_numpy()

    def work() -> Answer:
        model = superglm.SuperGLM(family="poisson", selection_penalty=0.0, discrete=True, features=features)
        model.fit_reml(x, rate, sample_weight=book["exposure"].to_numpy())
        return pd.DataFrame({"estimate": np.log(model.predict(x.head(_COMPARED_ROWS)))})

    return work


def zoned_book(zones: int, seed: int) -> pd.DataFrame:
    """A book whose zones differ in size, and in risk both smoothly and each by itself. All have rows."""
    rng = np.random.default_rng(seed)
    book = books.portfolio([4, 8], 0, _ROWS_PER_ZONE * zones, seed)[["f0", "f1", "exposure"]]
    sizes = rng.lognormal(size=zones)
    book["zone"] = np.append(np.arange(zones), rng.choice(zones, len(book) - zones, p=sizes / sizes.sum()))
    north, east = np.divmod(np.arange(zones), _width(zones))
    effects = 0.4 * np.sin(east / 5) * np.cos(north / 7) + rng.normal(0, 0.1, zones)
    rate = 0.3 * np.exp(effects[book["zone"]] + 0.1 * book["f0"].cat.codes - 0.05 * book["f1"].cat.codes)
    return book.assign(claims=rng.poisson(rate * book["exposure"]))


def _width(zones: int) -> int:
    return math.ceil(math.sqrt(zones))


def jaxglm_map(book: pd.DataFrame) -> Work:
    import jaxglm

    zones = book["zone"].max() + 1
    width = _width(zones)
    pairs = [
        (zone, zone + step)
        for zone in range(zones)
        for step in ((width, 1, width + 1) if zone % width < width - 1 else (width,))
        if zone + step < zones
    ]

    def work() -> Answer:
        terms = "claims ~ f0 + f1 + mrf(zone)"
        model = jaxglm.GLM(terms, "poisson", exposure="exposure", neighbours={"zone": pairs})
        fit = model.fit(book, reml=True, devices=DEVICES)
        links = fit.predict(book.head(_COMPARED_ROWS), "link", level=0.95)
        return links.rename(columns={"prediction": "estimate"})

    return work


def _map_side(zones: int) -> Side:
    return Side(f"jaxglm, {zones:,} zones", partial(zoned_book, zones), jaxglm_map)


def _along_path(book: pd.DataFrame, params: pd.DataFrame) -> Answer:
    """A lasso has no errors, so the unit is that of the mean rate."""
    rows = pd.get_dummies(book[books.variables(book)].head(_COMPARED_ROWS), dtype=float).assign(Intercept=1.0)
    rows.columns = rows.columns.str.replace(r"_(.*)", r"[\1]", regex=True)
    links = rows.to_numpy() @ params[rows.columns].to_numpy().T
    return pd.DataFrame({"estimate": links.ravel(), "stderr": book["claims"].sum() ** -0.5})


def jaxglm_path(book: pd.DataFrame) -> Work:
    import jaxglm

    model = _model(book, "{}", lasso=dict.fromkeys(books.variables(book), 1.0))
    return lambda: _along_path(
        book, jaxglm.penalty_path(model, book, None, steps=_STEPS, devices=DEVICES).params
    )


def glum_path(book: pd.DataFrame) -> Work:
    """At jaxglm's strengths: from just above the steepest slope of the flat fit to a thousandth of that."""
    import tabmat
    from glum import GeneralizedLinearRegressor

    x = book[books.variables(book)]
    exposure = book["exposure"]
    residuals = book["claims"] - exposure * book["claims"].sum() / exposure.sum()
    steepest = np.abs(tabmat.from_df(x).transpose_matvec(np.array(residuals))).max()
    alphas = 1.001 * steepest * np.geomspace(1, 1e-3, _STEPS) / exposure.sum()

    def work() -> Answer:
        model = GeneralizedLinearRegressor(
            family="poisson", l1_ratio=1, alpha_search=True, alpha=list(alphas), gradient_tol=1e-6
        )
        model.fit(x, book["claims"] / exposure, sample_weight=exposure)
        params = pd.DataFrame(model.coef_path_, columns=model.feature_names_)
        return _along_path(book, params.assign(Intercept=model.intercept_path_))[["estimate"]]

    return work


def smooth_cases(rows: int) -> dict[str, Case]:
    french = partial(books.french_curves, 1)
    motor = partial(books.simulated, "motor", rows)
    ours = Side("jaxglm, smooths", french, jaxglm_smooths)
    superglm = Side("superglm", french, superglm_smooths, ("superglm",))
    bam = Side("mgcv's bam", french, partial(in_r, "mgcv", _BAM), (), "mgcv")
    bam_map = Side("mgcv's bam", partial(zoned_book, 1000), partial(in_r, "mgcv", _BAM_MAP), (), "mgcv")
    banded = Side("jaxglm, french", books.french, jaxglm_poisson)
    return {
        "smooths": Case(ours, superglm, _SMOOTH_TOLERANCE),
        "smooths-bam": Case(ours, bam, _SMOOTH_TOLERANCE),
        "smooths-x10": Case(Side("jaxglm", partial(books.french_curves, 10), jaxglm_smooths), ours, None),
        "map": Case(_map_side(35_000), _map_side(8_750), None),
        "map-bam": Case(_map_side(1000), bam_map, later_fits=False),
        "splines": Case(Side("jaxglm", french, jaxglm_splines), banded, None),
        "lasso-path": Case(Side("jaxglm", motor, jaxglm_path), Side("glum", motor, glum_path, ("glum",))),
    }
