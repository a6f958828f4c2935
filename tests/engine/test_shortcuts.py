"""What makes a fit quick leaves its answer alone, and a live session compiles little."""

import threading
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from helpers import close

import jaxglm
from jaxglm import GLM, FitWarning
from jaxglm.problem import coordinates


@contextmanager
def traces():
    """The names of the functions that JAX turns into new code."""
    names = []

    def note(event, seconds, fun_name=None, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        for thread in threading.enumerate():
            if thread.name == "jaxglm-compile":
                thread.join()
        jax.monitoring.unregister_event_duration_listener(note)


def poisson(terms, rows, **arguments):
    return GLM(f"claims ~ {terms}", "poisson", exposure="exposure", **arguments).fit(rows)


def test_a_changed_formula_or_row_count_compiles_nothing(small_book):
    factors = "coverage + territory + C(driver_age) + C(symbol) + C(credit)"
    with traces() as first:
        jax.jit(lambda x: x + 1)(1.0)
        poisson(f"{factors} + policy_age", small_book)
    assert first
    with traces() as later:
        poisson("territory + policy_age", small_book)
        poisson(f"{factors} + C(multicar) + poly(policy_age, 3)", small_book[:3000])
        poisson("coverage * C(multicar) + cut(symbol, [3]) + log(1 + policy_age)", small_book[:1500])
        poisson(f"{factors} + policy_age", small_book, base="last", groups={"territory": [["T1", "T2"]]})
    assert later == []


def test_a_model_of_another_shape_compiles_only_the_small_products(small_book):
    with traces():
        poisson("territory", small_book)
    with traces() as later:
        poisson("territory * policy_age + poly(symbol, 3) + credit + driver_age + multicar", small_book)
    assert not [name for name in later if "row_" in name.replace("weighted_rows", "")]


@pytest.mark.parametrize("order", ["as it is", "territory", "policy_age"])
def test_the_first_rows_stand_in_for_all_only_in_the_search_for_aliases(small_book, monkeypatch, order):
    rows = small_book if order == "as it is" else small_book.sort_values(order)
    terms = "coverage + territory + C(symbol) + policy_age"
    expected = poisson(terms, rows)
    monkeypatch.setattr(coordinates, "_HEAD_ROWS", 1100)
    fit = poisson(terms, rows)
    close(fit.params, expected.params, 1e-9)
    close(fit.stderr, expected.stderr, 1e-7)


def test_columns_that_repeat_each_other_in_the_first_rows_only_are_both_kept(small_book, monkeypatch):
    monkeypatch.setattr(coordinates, "_HEAD_ROWS", 1100)
    late = np.arange(len(small_book)) > 3000
    rows = small_book.assign(twin=small_book["policy_age"] + late, double=2 * small_book["policy_age"])
    assert np.isfinite(poisson("policy_age + twin", rows).stderr).all()
    with pytest.warns(FitWarning, match="Aliased.*double"):
        poisson("policy_age + double", rows)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", jaxglm.Tweedie(1.5)])
@pytest.mark.parametrize("offset", [None, "0.3", "0.1 * symbol"])
@pytest.mark.filterwarnings("ignore:The counts vary no more")
def test_the_null_deviance_is_the_deviance_of_the_intercept_alone(small_book, family, offset):
    arguments = {"exposure": "exposure", "offset": offset, "scale": 1.5}
    null, full = (
        GLM(f"claims ~ {terms}", family, **arguments).fit(small_book) for terms in ("1", "territory")
    )
    close(full.null_deviance, null.deviance, 1e-11)
