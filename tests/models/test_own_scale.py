"""Starts, bounds and fixed values in `params`, for coefficients and standard deviations."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, close, is_own_fit

import jaxglm
from jaxglm import FormulaError, Likelihood, Param, densities


@pytest.fixture(scope="module")
def rows():
    return pd.read_csv(REFERENCE / "grouped.csv")


def normal(eta, phi, level):
    return densities.normal(level, eta, phi)


def model(params=None, terms="a + x", **arguments):
    return Likelihood(
        normal, {"eta": terms}, {"phi": Param(1, lower=0)} | (params or {}), base="first", **arguments
    )


def least_squares(rows, y, *columns):
    x = np.column_stack([rows.eval(column) for column in columns]).astype(float)
    return np.linalg.lstsq(x, rows.eval(y))[0]


def test_a_coefficient_is_fixed_on_its_own_scale(rows):
    fit = model({"eta.a[B]": Param(-2000, fixed=True), "eta.Intercept": Param(0, fixed=True)}, "a + x").fit(
        rows
    )
    others = [f"a == {level!r}" for level in sorted(set(rows["a"]) - {"A", "B"})]
    close(fit.params.iloc[2:-1], least_squares(rows, "level + 2000 * (a == 'B')", *others, "x"))
    assert fit.params.iloc[:2].tolist() == [0, -2000] and fit.stderr.iloc[:2].isna().all()
    assert fit.df_resid == len(rows) - len(others) - 2


def test_a_bound_on_a_coefficient_holds_as_written(rows):
    free = model().fit(rows)
    limit = free.params["eta.x"] - 0.2
    bounded = model({"eta.x": Param(limit - 1, upper=limit)}).fit(rows)
    fixed = model({"eta.x": Param(limit, fixed=True)}).fit(rows)
    close(bounded.params, fixed.params)
    assert bounded.table().loc["eta.x", "status"] == "bound"
    close(model({"eta.x": Param(0, -1000, 1000)}).fit(rows).params, free.params)
    test = jaxglm.compare(fixed, free)
    close(test[["df", "statistic"]].iloc[0], [1, 2 * (free.loglik - fixed.loglik)])
    with pytest.raises(FormulaError, match="does not allow the first's eta.x"):
        jaxglm.compare(model(terms="x").fit(rows), bounded)
    is_own_fit(jaxglm.fit_by(bounded.model, rows, "part"), 2, bounded.model.fit(rows[rows["part"] == 2]))


@pytest.mark.parametrize(("start", "sign"), [(1.0, 1), (-1.0, -1), ([-50, 1.0, -60], 1)])
def test_a_coefficient_starts_where_it_is_told(rows, start, sign):
    fit = Likelihood(lambda eta, w: -((w - eta**2) ** 2), {"eta": "1"}, {"eta.Intercept": start}).fit(rows)
    close(fit.params, sign * np.sqrt(rows["w"].mean()))


@pytest.mark.slow
def test_a_standard_deviation_fixed_at_one_makes_its_loading_the_deviation(rows):
    def loaded(eta, u, loading, phi, level):
        return normal(eta + loading * u, phi, level)

    usual = model(terms="x + (1 | g)").fit(rows)
    params = {"loading": Param(1, lower=0), "phi": Param(1, lower=0), "u.sd(g)": Param(1, fixed=True)}
    fit = Likelihood(loaded, {"eta": "x", "u": "0 + (1 | g)"}, params).fit(rows)
    close([fit.loglik, fit.aic], [usual.loglik, usual.aic], 1e-9)
    close(fit.params["loading"], usual.params["eta.sd(g)"], 1e-5)
    close(fit.stderr.drop("u.sd(g)"), usual.stderr, 1e-4)
    assert fit.params["u.sd(g)"] == 1 and fit.table().loc["u.sd(g)", "status"] == "fixed"


def test_a_standard_deviation_is_fixed_or_bounded(rows):
    def fitted(param):
        return model({"eta.sd(g)": param}, "x + (1 | g)").fit(rows)

    free = model(terms="x + (1 | g)").fit(rows)
    _, lower, upper = jaxglm.profile_limits(free, "eta.sd(g)").iloc[0]
    for end, bounded in ((lower, Param(lower / 2, upper=lower)), (upper, Param(2 * upper, lower=upper))):
        fixed, on_bound = fitted(Param(end, fixed=True)), fitted(bounded)
        close(2 * (free.loglik - fixed.loglik), 3.841459, 1e-4)
        close(on_bound.params, fixed.params, 1e-5)
        assert on_bound.table().loc["eta.sd(g)", "status"] == "bound"
        close(jaxglm.compare(fixed, free)["pvalue"], 0.05, 1e-3)
    close(fitted(Param(5, 0, 100)).params, free.params, 1e-5)
    none, plain = fitted(Param(0, fixed=True)), model(terms="x").fit(rows)
    close([none.loglik, none.aic], [plain.loglik, plain.aic], 1e-9)
    close(jaxglm.compare(none, free).iloc[0], jaxglm.compare(plain, free).iloc[0])


@pytest.mark.parametrize(
    ("params", "arguments", "message"),
    [
        ({"eta.z": 1}, {}, "'eta.z', which is not a parameter"),
        ({"eta.a[A]": 1}, {}, "base level"),
        ({"eta.a[C]": 1}, {"groups": {"a": [["B", "C"]]}}, r"grouped with 'eta.a\[B\]'"),
        ({"eta.x": Param(1, fixed=True)}, {"fixed": {"x": 2.0}}, "Keep one"),
        ({"eta.x": Param(1, size=2)}, {}, "one number"),
        ({"eta.sd(g)": -1}, {"terms": "(1 | g)"}, "below 0"),
        ({"eta.sd(g)": [1, 2]}, {"terms": "(1 | g)"}, "one start"),
        ({"eta.sd(g)": Param(1, fixed=True)}, {"terms": "(1 + x | g)"}, "correlated"),
    ],
)
def test_bad_input_is_refused(rows, params, arguments, message):
    with pytest.raises(FormulaError, match=message):
        model(params, **arguments).fit(rows)
