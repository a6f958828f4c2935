"""Every part of a formula takes effect or is refused, and what R and patsy users type is understood."""

import json

import numpy as np
import pytest
from helpers import close, same_fit

import jaxglm
from jaxglm import GLM, FitWarning, FormulaError
from jaxglm.design.expression import TOKEN
from jaxglm.design.formula import parse_formula
from jaxglm.models import model_file


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    data = {
        "area": rng.choice(list("ABC"), 600),
        "age": rng.integers(18, 80, 600),
        "n": rng.integers(3, 9, 600),
    }
    return data | {"y": rng.binomial(data["n"], 0.3), "years": rng.uniform(0.2, 1, 600)}


def meaning(text):
    """The terms of a formula, or None if it is refused."""
    try:
        formula = parse_formula(GLM(f"y ~ {text}", "normal").formula, with_response=True)
    except FormulaError:
        return None
    return {frozenset(atom.source for atom in term) for term in formula.terms}


def random_terms(rng, names, depth):
    """No variable comes twice but after a minus, since a term written twice is still in the model."""
    if depth == 0 or len(names) < 2:
        return rng.choice([names.pop(), "5", "1", "0"], p=[0.88, 0.04, 0.04, 0.04]) if names else "2"
    left = random_terms(rng, names, depth - 1)
    match sign := rng.choice(["+", "+", ":", "*", "/", "-", "^"]):
        case "^":
            return f"({left})^2"
        case "-":
            return f"{left} - {rng.choice([*'abc', 'a:b', '5'])}"
    right = random_terms(rng, names, depth - 1)
    return f"{left} + {right}" if sign == "+" else f"({left}) {sign} ({right})"


def test_removing_any_part_of_an_accepted_formula_changes_the_model_or_is_an_error():
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(300):
        text = random_terms(rng, list("hgfedcba"), rng.integers(1, 4))
        if (whole := meaning(text)) is None:
            continue
        accepted += 1
        tokens = [token.group() for token in TOKEN.finditer(text)]
        for place, token in enumerate(tokens):
            # 0 and 1 may say twice what is so of the intercept, and a term may be written only to be removed.
            is_removed = "-" in tokens[place + 1 :]
            if token in "01()" or is_removed or tokens[place + 1 : place + 2] in (["0"], ["1"]):
                continue
            for length in (1, 2):
                assert meaning(" ".join(tokens[:place] + tokens[place + length :])) != whole, (text, place)
    assert accepted > 50


@pytest.mark.parametrize(
    "terms",
    [
        "age + (age - 5)^2",
        "age + (age - 1)^2",
        "age + (age)^2",
        "age + (age + 1)**2",
        "age - 5",
        "end - start",
        "a * b - a * c",
        "age * age",
        "age:age",
        "-age",
        "a + (b - 1)",
        "(a + b)^1",
    ],
)
def test_arithmetic_among_the_terms_is_sent_to_i(terms):
    with pytest.raises(FormulaError, match=r"I\("):
        GLM(f"y ~ {terms}", "poisson")
    with pytest.raises(FormulaError, match=r"I\("):
        GLM("y ~ 1", "gamma", dispersion=terms)


@pytest.mark.parametrize(
    ("formula", "arguments", "advice"),
    [
        ("y ~ ns(age, 3, df=5)", {}, "twice"),
        ("y ~ ns(age, df=3, df=5)", {}, "twice"),
        ("y ~ 0 + age + 1", {}, "Keep the 0 or the 1"),
        ("y ~ relevel(area, 'B')", {}, "base="),
        ("y ~ np.log10(age)", {}, r"log\(x\) / log\(10\)"),
        ("y ~ I(area %in% c('A', 'B'))", {}, "groups="),
        ("y ~ I(age > 2 & n > 2)", {}, "multiply the comparisons"),
        ("y ~ I(age > 2 or n > 2)", {}, "the greater comparison"),
        ("y ~ I(!flag)", {}, "1 - flag"),
        ("y ~ I(age %% 2)", {}, "x % 2"),
        ("y ~ I(start > '2021-01-01')", {}, r"days\(start\)"),
        ("y ~ np.lgo(age)", {}, "is not a formula function"),
        ("y ~ age + 1 | area", {}, "in its own brackets"),
        ("y ~ age:offset(n)", {}, "by itself"),
        ("y ~ age - offset(n)", {}, "by itself"),
        ("cbind(y, n - y) ~ age", {}, "binomial"),
        ("y ~ age", {"family": "zip"}, "zero_inflation='1'"),
        ("y ~ age", {"family": "gamma", "dispersion": "offset(n)"}, "GLM's mean"),
    ],
)
def test_a_refusal_shows_our_spelling(formula, arguments, advice):
    with pytest.raises(FormulaError, match=advice):
        GLM(formula, **{"family": "poisson"} | arguments)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (GLM("y ~ factor(n) + np.log(age)", "poisson"), GLM("y ~ C(n) + log(age)", "poisson")),
        (GLM("y ~ as.factor(n) + pmin(age, 50)", "gaussian"), GLM("y ~ C(n) + minimum(age, 50)", "normal")),
        (GLM("y ~ age", "quasipoisson"), GLM("y ~ age", "poisson", scale="pearson")),
        (GLM("y ~ age + offset(log(n)) - 1", "poisson"), GLM("y ~ 0 + age", "poisson", offset="log(n)")),
        (
            GLM("y ~ offset(log(n)) + area + offset(years)", "poisson", offset="age / 99"),
            GLM("y ~ area", "poisson", offset="log(n) + years + age / 99"),
        ),
        (GLM("cbind(y, n - y) ~ area", "binomial"), GLM("y ~ area", "binomial", exposure="n")),
    ],
)
def test_what_r_users_type(rows, theirs, ours, tmp_path):
    fit, right = theirs.fit(rows), ours.fit(rows)
    same_fit(fit, right)
    fit.save(tmp_path / "model.json")
    close(jaxglm.load(tmp_path / "model.json").predict(rows), right.predict(rows))


def test_a_saved_model_opens_though_its_formula_is_now_refused(rows, tmp_path):
    fit = GLM("y ~ age", "poisson").fit(rows)
    fit.save(path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    del document["checksum"]
    document["model"]["formula"] = "y ~ age + (age - 5)^2"
    path.write_text(json.dumps(document | {"checksum": model_file.checksum(document)}))
    loaded = jaxglm.load(path)
    close(loaded.predict(rows), fit.predict(rows))
    close(jaxglm.type3(loaded, "f", data=rows), jaxglm.type3(fit, "f"))


@pytest.mark.parametrize("limit", [None, "20KB"])
@pytest.mark.parametrize(
    ("formula", "arguments", "warning"),
    [
        ("y ~ I(area == 'b')", {}, "'area' is never 'b'.*Did you mean 'B'"),
        ("y ~ 1", {"offset": "log(0.8) * (area == 'b')"}, "Did you mean 'B'"),
        ("y ~ 1", {"weights": "area != 'c'"}, "Did you mean 'C'"),
        ("y ~ 1", {"offset": "0.1 * (n == 77)"}, "'n' is never '77'"),
        ("y ~ I(age > 200)", {}, "is 'False' in every row"),
        ("y ~ cut(age, [2500, 6000])", {}, "is '<2500' in every row"),
        ("y ~ area + y", {}, "predicts it from itself"),
        ("y ~ I(y > 2):age", {}, "predicts it from itself"),
    ],
)
def test_a_slip_that_only_the_data_shows(rows, formula, arguments, warning, limit):
    with pytest.warns(FitWarning, match=warning):
        GLM(formula, "poisson", **arguments).fit(
            {k: np.tile(x, 3) for k, x in rows.items()}, memory_limit=limit
        )


def test_a_level_that_only_some_parts_or_left_out_rows_have_draws_no_warning(rows):
    data = {name: np.tile(x, 4) for name, x in rows.items()}
    data["area"][:1024] = "D"
    for arguments in ({"weights": "area != 'D'"}, {"offset": "0.1 * (area == 'D')"}):
        assert not GLM("y ~ age", "poisson", **arguments).fit(data, memory_limit="20KB").warnings


@pytest.mark.parametrize("term", ["ns(x, df=4)", "bs(x, df=6)"])
@pytest.mark.parametrize("heaps", [[50], [119], [80], [50, 100]])
def test_a_spline_of_heaped_values_has_distinct_knots(term, heaps):
    rng = np.random.default_rng(0)
    x = np.where(rng.uniform(size=3000) < 0.7, rng.choice(heaps, 3000), rng.integers(50, 120, 3000))
    data = {"x": x, "y": rng.poisson(x / 80)}
    fit = GLM(f"y ~ {term}", "poisson").fit(data)
    assert (np.diff(fit.result.designs["eta"].variables[0].curve.knots) > 0).all()
    assert fit.loglik > GLM("y ~ x", "poisson").fit(data).loglik
    same_fit(fit.model.fit(data, memory_limit="20KB"), fit)
