"""Plots and the HTML report."""

import io
from html.parser import HTMLParser

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError

HOSTILE = {"A": "<script>alert(1)</script>", "B": "$1_{000$ & up", "C": '"><img src=x>', "D": "_D"}


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_every_table_draws_its_own_numbers(book):
    book = book.replace({"a": HOSTILE})
    fit = GLM("amount ~ a * b + x", "gamma").fit(book)
    drawn = [
        (jaxglm.relativities(fit, "a"), "relativity"),
        (jaxglm.relativities(fit, "x"), "relativity"),
        (jaxglm.relativities(fit, "b:a"), "relativity"),
        (jaxglm.consistency(fit, "x", 2), "relativity"),
        (jaxglm.experience(book, "amount", ["b", "a"]), "rate"),
        (jaxglm.actual_vs_expected(fit, "age"), "actual_rate"),
        (jaxglm.actual_vs_expected(fit, ["trials", "a"]), "ratio"),
        (jaxglm.double_lift(fit, GLM("amount ~ age", "gamma").fit(book)), "second_rate"),
        (jaxglm.lorenz(fit), "actual_share"),
        (jaxglm.residuals(fit), "quantile"),
        (jaxglm.crunched_residuals(fit, bins=20), "residual"),
        (jaxglm.link_profile(fit, [0, 1]), "deviance"),
    ]
    for table, column in drawn:
        figure = jaxglm.plot(table)
        figure.savefig(io.BytesIO(), format="png", dpi=30)
        assert np.isin(
            table[column], np.concatenate([line.get_ydata() for line in figure.axes[0].lines])
        ).all()
    ranks, shares = jaxglm.rank_terms(fit, ["age"]), jaxglm.associations(book, ["a", "b"])
    close(jaxglm.plot(ranks).axes[0].patches[0].get_width(), ranks["aic_change"])
    close(jaxglm.plot(shares).axes[0].images[0].get_array(), shares)


def test_plots_stay_small_with_many_rows_and_levels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"zone": rng.integers(3000, size=30_000), "y": rng.poisson(1, 30_000)})
    fit = GLM("y ~ C(zone)", "poisson", shrink={"zone": 5}).fit(data)
    assert len(jaxglm.plot(jaxglm.relativities(fit, "zone")).axes[0].get_xticks()) < 15
    assert all(
        len(line.get_xdata()) <= 1000
        for axes in jaxglm.plot(jaxglm.residuals(fit)).axes
        for line in axes.lines
    )


def test_plot_refuses_other_tables(book):
    with pytest.raises(FormulaError, match="table from a diagnostic"):
        jaxglm.plot(book)


def test_the_report_is_whole_self_contained_and_inert(book, tmp_path):
    book.loc[book["a"] == "D", "count"] = 0
    book = book.replace({"a": HOSTILE})
    with pytest.warns(FitWarning):
        fit = GLM("count ~ a + x", "poisson", exposure="e").fit(book)
    jaxglm.write_report(fit, tmp_path / "report.html", holdout=book[:99], title="<b>Frequency</b>")
    page = Parsed(tmp_path / "report.html")
    for text in [
        *HOSTILE.values(),
        "<b>Frequency</b>",
        "count ~ a + x",
        "Rows used",
        "Type 3",
        "holdout",
        *fit.warnings,
    ]:
        assert text in page.text
    assert "Not shown" not in page.text and not {"script", "link", "b"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(sources) == 9 and all(source.startswith("data:image/png") for source in sources)


def test_the_report_of_a_loaded_custom_fit(book, tmp_path):
    def loglik(eta, count):
        return count * eta - jnp.exp(eta)

    jaxglm.Likelihood(loglik, {"eta": "a"}).fit(book).save(tmp_path / "model.json")
    fit = jaxglm.load(tmp_path / "model.json", loglik)
    with pytest.raises(DataError, match="data="):
        jaxglm.write_report(fit, tmp_path / "report.html")
    assert not (tmp_path / "report.html").exists()
    jaxglm.write_report(fit, tmp_path / "report.html", data=book)
    assert "loglik(eta, count)" in Parsed(tmp_path / "report.html").text


def test_the_holdout_may_have_a_new_level(book, tmp_path):
    fit = GLM("count ~ b", "poisson", exposure="e").fit(book)
    holdout = book.assign(b=book["b"].where(book.index > 0, "new"))
    with pytest.raises(DataError, match="unseen='base'"):
        jaxglm.write_report(fit, tmp_path / "report.html", holdout=holdout)
    jaxglm.write_report(fit, tmp_path / "report.html", holdout=holdout, unseen="base")
    assert "These plots are of the holdout" in (tmp_path / "report.html").read_text()
