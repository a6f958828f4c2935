"""`help()` gives every argument and result of the public interface, and its examples hold."""

import doctest
import inspect
import re

import pytest

import jaxglm
from jaxglm.analysis.inference.merging import Merged
from jaxglm.batches.batch import Batch
from jaxglm.batches.many_models import Models
from jaxglm.batches.resampling import Bootstrap, CrossValidation
from jaxglm.pricing.claims import JoinedClaims
from jaxglm.pricing.plans.impact import Impact
from jaxglm.pricing.prices.optimize import OptimalPrices
from jaxglm.pricing.prices.priced import PricedBook
from jaxglm.pricing.risk import LargeClaims
from jaxglm.sklearn import GLMRegressor

# Users are given these, and do not make them.
RESULTS = (
    jaxglm.Fit,
    Merged,
    Batch,
    Models,
    Bootstrap,
    CrossValidation,
    Impact,
    OptimalPrices,
    PricedBook,
    LargeClaims,
    JoinedClaims,
)


def public_callables():
    found = {name: getattr(jaxglm, name) for name in jaxglm.__all__ if name != "densities"}
    found |= {f"densities.{name}": getattr(jaxglm.densities, name) for name in jaxglm.densities.__all__}
    found |= {kind.__name__: kind for kind in (*RESULTS, GLMRegressor)}
    for name, kind in list(found.items()):
        if not inspect.isclass(kind):
            continue
        if issubclass(kind, Exception) or kind in RESULTS:
            del found[name]
        # The methods of families and links are for the fitting code.
        if kind not in (jaxglm.Tweedie, jaxglm.PowerLink):
            methods = {key: getattr(kind, key) for key in vars(kind) if not key.startswith("_")}
            found |= {
                f"{name}.{key}": method
                for key, method in methods.items()
                if (inspect.isfunction(method) or inspect.ismethod(method))
                and method.__module__.startswith("jaxglm")
            }
    return found


CALLABLES = public_callables()


@pytest.mark.parametrize("name", CALLABLES)
def test_the_docstring_has_each_argument_and_the_result(name):
    text, signature = inspect.getdoc(CALLABLES[name]), inspect.signature(CALLABLES[name])
    arguments = re.search(r"^Args:\n(?:    .*\n?)+", text, re.MULTILINE)
    described = re.findall(r"^    (\w+):", arguments[0], re.MULTILINE) if arguments else []
    assert described == [argument for argument in signature.parameters if argument != "self"]
    assert text.splitlines()[0].endswith(".")
    if not inspect.isclass(CALLABLES[name]) and signature.return_annotation != "None":
        assert "\nReturns:\n" in text


@pytest.mark.parametrize("kind", (*RESULTS, jaxglm.RatingPlan))
def test_each_property_of_a_result_is_described(kind):
    properties = [
        member for key, member in vars(kind).items() if isinstance(member, property) and key[0] != "_"
    ]
    assert all(member.__doc__ for member in (kind, *properties))


@pytest.mark.parametrize("name", [name for name in CALLABLES if ">>>" in CALLABLES[name].__doc__])
def test_the_example_holds(name):
    example = doctest.DocTestParser().get_doctest(CALLABLES[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
