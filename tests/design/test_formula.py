"""The formula language, and the arguments of a model."""

import dataclasses

import numpy as np
import pytest
from helpers import close, misspecified

from jaxglm import GLM, FormulaError, PowerLink, Tweedie


def test_names(book):
    fit = GLM("count ~ a * b + C(trials) + log(age) + I(x > 1)", "poisson", base="first").fit(book)
    assert {"Intercept", "a[B]", "trials[3]", "log(age)", "a[B]:b[v]", "I(x > 1)[True]"} <= set(
        fit.params.index
    )
    assert list(fit.cov.index) == list(fit.cov.columns) == list(fit.stderr.index) == list(fit.params.index)
    close(np.sqrt(np.diag(fit.cov)), fit.stderr, 1e-12)


def test_bands_are_closed_on_the_left_and_open_at_the_ends():
    fit = GLM("y ~ cut(x, [1, 2.5])", "poisson").fit({"x": [0, 1, 2, 2.5], "y": [1, 2, 4, 7]})
    assert list(fit.table()["level"])[1:] == ["<1", "1 to <2.5", ">=2.5"]
    close(fit.predict({"x": [-1e9, 0.999, 1, 2.499, 2.5, 1e9]}), [1, 1, 3, 3, 7, 7])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("clip(age, 25, 60)", lambda d: d["age"].clip(25, 60)),
        ("maximum(age - 50, 0)", lambda d: (d["age"] - 50).clip(lower=0)),
        ("I(-x**2 / (1 + e))", lambda d: -(d["x"] ** 2) / (1 + d["e"])),
        ("I((a == 'B') * x)", lambda d: (d["a"] == "B") * d["x"]),
        ("I((30 <= age < 50) * 1)", lambda d: d["age"].between(30, 49) * 1),
    ],
)
@misspecified
def test_expressions(book, text, values):
    computed = GLM("count ~ z", "poisson").fit(book.assign(z=values(book)))
    close(GLM(f"count ~ {text}", "poisson").fit(book).params, computed.params, 1e-10)


@pytest.mark.parametrize(
    "text",
    [
        "y ~ __import__('os').getcwd()", "y ~ I(x.__class__())", "y ~ I([z for z in x])", "y ~ I(lambda: 1)",
        "y ~ {x + 1}", "y ~ eval('1')", "y ~ os.system(x)", "y ~ I(x[0])", "y ~ C(x, levels=open('f'))",
        "y ~", "~ x", "y ~ x ~ z", "y ~ x +", "y ~ (x", "y ~ x z", "y ~ x^2", "y ~ .",
        "y ~ x | z", "y ~ z:offset(x)",
        "y ~ cut(x, [2, 1])", "y ~ cut(x, 3)", "y ~ poly(x)", "y ~ log(C(x))", "y ~ 2:x", "y ~ 0", None,
    ],
)  # fmt: skip
def test_what_is_not_in_the_language_is_refused(text):
    with pytest.raises(FormulaError):
        GLM(text, "poisson")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GLM("y ~ x", "poison"), "Did you mean 'poisson'"),
        (lambda: GLM("y ~ x", "gamma", link="logit"), "binomial family"),
        (lambda: GLM("y ~ x", "gamma", scale=-1), "positive"),
        (lambda: GLM("y ~ x", "gamma", weights=np.ones(3)), "column name"),
        (lambda: GLM("y ~ x", "gamma", missing="skip"), "'drop'"),
        (lambda: GLM("y ~ x", "negative_binomial", scale="pearson"), "its own dispersion"),
        (lambda: GLM("y ~ x", "poisson").fit({}, optimizer="adam"), "optax"),
        (lambda: Tweedie(2), "other than 1 and 2"),
        (lambda: PowerLink("half"), "finite number"),
    ],
)
def test_wrong_arguments(build, message):
    with pytest.raises(FormulaError, match=message):
        build()


def test_models_are_immutable_values():
    base = {"a": "B"}
    model = GLM("y ~ a", "poisson", base=base, offset=["u", "v"])
    base["a"] = "C"
    assert {model} == {GLM("y ~ a", "poisson", base={"a": "B"}, offset=("u", "v"))}
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.family = "gamma"
