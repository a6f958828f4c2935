"""An accelerator's pass, which is one program, gives what a CPU's pass in steps does."""

import sys
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, identical, many_packs, scale_book

from jaxglm import GLM, Likelihood, Param, densities
from jaxglm.engine.objective import Objective
from jaxglm.engine.settings import jax_settings
from jaxglm.tracing import for_accelerator

pytestmark = pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
PACKS = " + ".join(f"pack{n}" for n in range(7))


def tweedie(eta, phi, p, loss):
    return densities.tweedie(loss, jnp.exp(eta + 6), phi, p)


MODELS = {
    "packs": GLM(f"claims ~ {PACKS} + coverage * value + C(zone)", "poisson", exposure="exposure"),
    "wide": GLM("claims ~ territory + bs(value, df=14)", "poisson", offset="0.1 * credit"),
    "joint": GLM("loss ~ pack0 + pack1 + value", "tweedie", counts="claims", dispersion="pack1 + pack2"),
    "series": GLM("loss ~ coverage + value", "tweedie", exposure="exposure", dispersion="coverage"),
    "custom": Likelihood(tweedie, {"eta": "coverage"}, {"phi": Param(300, 0), "p": Param(1.5, 1.01, 1.99)}),
    "random": GLM("claims ~ value + (1 | zone)", "poisson", exposure="exposure"),
}


@pytest.fixture(scope="module")
def rows():
    book = many_packs(scale_book())
    return book.assign(zone=book.index % 300)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "packs" else pytest.mark.slow) for n in MODELS]
)
def test_both_paths_give_the_same_fit(name, rows, monkeypatch):
    in_steps = MODELS[name].fit(rows, devices="cpu")
    monkeypatch.setenv("JAXGLM_ACCELERATOR_PATH", "1")
    fused = MODELS[name].fit(rows)
    if name == "random":
        close(fused.params, in_steps.params, 1e-6)
    else:
        identical(fused, in_steps)


def test_the_information_of_many_packs_is_that_of_the_dummy_matrix(rows):
    fit = GLM(f"value ~ {PACKS}", "normal", scale=1.0, base="first").fit(rows)
    dummies = pd.get_dummies(rows.filter(like="pack").astype(int).astype("category"), drop_first=True)
    x = np.column_stack([np.ones(len(rows)), dummies])
    close(fit.cov, np.linalg.inv(x.T @ x), 1e-8, 1e-14)


@pytest.fixture
def counts(monkeypatch):
    """How many compiled programs have been called, and how many transfers made in each direction."""
    found = Counter()

    def counting(name, function):
        def call(*arguments):
            # A call within a program that is being traced is part of that program.
            if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
                found[name] += 1
            return function(*arguments)

        call.lower = getattr(function, "lower", None)
        return call

    jitted = type(jax.jit(abs))
    for module in [own for name, own in sys.modules.items() if name.startswith("jaxglm.")]:
        for name, value in list(vars(module).items()):
            if isinstance(value, jitted):
                monkeypatch.setattr(module, name, counting("calls", value))
    monkeypatch.setattr(jax, "device_put", counting("sent", jax.device_put))
    monkeypatch.setattr(jax, "device_get", counting("fetched", jax.device_get))
    return found


def test_on_an_accelerator_a_pass_is_one_call_and_one_transfer_each_way(rows, monkeypatch, request):
    monkeypatch.setenv("JAXGLM_ACCELERATOR_PATH", "1")
    model = MODELS["packs"]
    training = model.fit(rows).result.training
    objective = training.problem.objective(training.function)
    objective.evaluate(training.problem.theta)
    counts = request.getfixturevalue("counts")
    for curvature in (False, True):
        counts.clear()
        objective.evaluate(training.problem.theta, curvature)
        assert counts == {"calls": 1, "sent": 1, "fetched": 1}

    counts.clear()
    passes = []
    evaluate = Objective.evaluate
    monkeypatch.setattr(
        Objective, "evaluate", lambda *given, **named: passes.append(1) or evaluate(*given, **named)
    )
    model.fit(rows)
    # The rest set the fit up, slot by slot: the totals by level, and the search for aliases.
    slots = len(objective.store.layout.slots)
    assert counts["fetched"] - len(passes) <= 5 * slots and counts["calls"] - len(passes) <= 10 * slots


def test_on_an_accelerator_the_series_takes_all_rows_at_once():
    def program():
        return str(jax.make_jaxpr(lambda y: densities.tweedie(y, 1.0, 1.0, 1.5))(jnp.ones(5000)))

    with jax_settings():
        assert "f64[1024]" in program()
        with for_accelerator(True):
            assert "1024" not in program()


@pytest.mark.slow
def test_a_long_block_gives_what_short_ones_do(rows, monkeypatch):
    in_short_blocks = MODELS["joint"].fit(rows)
    monkeypatch.setattr("jaxglm.engine.storage.blocks._CPU_LENGTHS", (1 << 18,))
    identical(MODELS["joint"].fit(rows), in_short_blocks)
