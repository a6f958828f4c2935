"""Scoring new rows, and the summary."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_printed, close

from jaxglm import GLM, DataError, FitWarning


@pytest.fixture
def fit(book):
    return GLM(
        "count ~ a + C(trials) + bs(age, df=4) + poly(x, 2)", "poisson", exposure="e", offset="off"
    ).fit(book)


def test_totals_rates_and_the_link_scale(fit, book):
    total, rate, link = (fit.predict(book, kind, level=0.9) for kind in ("total", "rate", "link"))
    close(total, rate.mul(book["e"], axis=0), 1e-12)
    close(rate[["prediction", "lower", "upper"]], np.exp(link[["prediction", "lower", "upper"]]), 1e-12)
    close(link["upper"] - link["prediction"], 1.6448536269514722 * link["stderr"], 1e-9)
    close(fit.predict(book).sum(), book["count"].sum(), 1e-10)


def test_levels_match_by_label(fit, book):
    expected = fit.predict(book)
    close(fit.predict(book.iloc[[7]]), expected[[7]], 1e-13)
    close(fit.predict(book.iloc[7].to_dict()), expected[[7]], 1e-13)
    assert fit.predict(book[:0]).shape == (0,)
    close(fit.predict(book.astype({"a": pd.CategoricalDtype(list("DCZBA"))})), expected, 1e-13)
    for codes in (
        book["trials"].astype(float),
        book["trials"].astype(str),
        book["trials"].astype(float).astype(str),
    ):
        close(fit.predict(book.assign(trials=codes)), expected, 1e-13)


def test_an_unseen_level(fit, book):
    new = book[:3].assign(a=["A", "Z", "B"])
    with pytest.raises(DataError, match=r"'a' has the level 'Z'.* 1 row \(1\).*unseen='base'"):
        fit.predict(new)
    close(fit.predict(new, unseen="base"), fit.predict(new.assign(a=["A", "B", "B"])))


def test_scoring_needs_the_exposure_and_the_offset(fit, book):
    for column in ("e", "off"):
        with pytest.raises(DataError, match=f"no column '{column}'"):
            fit.predict(book.drop(columns=column))
    close(fit.predict(book.drop(columns=["e", "count"]), "rate"), fit.predict(book, "rate"))
    with pytest.raises(DataError, match="'a' is missing"):
        fit.predict(book.assign(a=None))


def test_limits_keep_their_order_under_a_falling_link(book):
    fit = GLM("amount ~ x", "gamma", link="inverse").fit(book)
    limits = fit.predict({"x": [0, 1, 6]}, level=0.99)
    assert (limits["lower"] < limits["prediction"]).all()
    assert (limits["prediction"] < limits["upper"]).all()
    assert limits["upper"].iloc[-1] == np.inf
    with (
        pytest.warns(FitWarning, match="cannot have in 1 row"),
        pytest.warns(FitWarning, match="was fitted from"),
    ):
        fit.predict({"x": [1, 1000]})


def test_the_table_lists_every_level_with_its_exposure(book):
    fit = GLM("count ~ a + x", "poisson", exposure="e").fit(book)
    table = fit.table()
    close(table.loc[table["term"] == "a", "exposure"], book.groupby("a")["e"].sum(), 1e-12)
    assert table.loc["a[B]", ["df", "relativity", "status"]].tolist() == [0, 1, "base"]
    estimated = table.loc[fit.params.index]
    close(estimated["relativity_upper"], np.exp(fit.params + 1.959963984540054 * fit.stderr), 1e-12)


def test_the_limits_of_the_scale_are_wald_limits_of_its_logarithm(book):
    summary = GLM("amount ~ a", "gamma").fit(book[:40]).summary()
    line = next(line for line in summary.splitlines() if "Scale (1 / phi)" in line)
    scale, error, lower, upper = map(float, line.split()[-4:])
    as_printed(scale * np.exp(np.array([-1.96, 1.96]) * error / scale), f"{lower:.3f} {upper:.3f}")


def test_the_summary_fits_a_terminal_and_keeps_labels_as_text(book):
    summary = GLM("count ~ a + x", "poisson").fit(book.replace({"a": {"A": "<b>A</b>"}})).summary()
    assert max(map(len, summary.splitlines())) <= 110
    assert repr(summary) == summary
    assert "&lt;b&gt;A&lt;/b&gt;" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()
