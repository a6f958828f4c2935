"""`bootstrap(truth=)`: each member is the model's own fit to one draw, and limits cover as they should."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, is_own_fit
from scipy import stats
from simulated_models import MULTINOMIAL, ORDINAL, POISSON, book

import jaxglm
from jaxglm import GLM, FitWarning, Likelihood, Param, densities
from jaxglm.batches.members import Members

ROWS = book(500)
FREQUENCY = GLM("claims ~ area + x", "poisson", exposure="years")
SHARES = ROWS.assign(lost=ROWS["quotes"] - ROWS["sold"], d=ROWS["size"].min() * ROWS["w"] / 2, top=500.0)
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def truth():
    return FREQUENCY.fit(ROWS)


@pytest.fixture
def alone(monkeypatch):
    """The members that have had a fit of their own."""
    members = set()
    fit_alone = Members._fit_alone
    monkeypatch.setattr(Members, "_fit_alone", lambda self, k: members.add(k) or fit_alone(self, k))
    return members


def check_members(model, truth, rows, with_draw, count=7):
    batch = jaxglm.bootstrap(model, rows, count, 5, truth=truth)
    draws = jaxglm.simulate(truth, rows, count, 5)
    for k in (0, count - 2, count - 1):
        own = model.fit(rows.assign(**with_draw(draws[k])))
        is_own_fit(batch, k, own)
    close(batch[k].params, own.params, 1e-5, 1e-7)
    return batch


@pytest.mark.parametrize(
    ("model", "with_draw"),
    [
        (FREQUENCY, lambda y: {"claims": y}),
        (POISSON, lambda y: {"claims": y}),
        (GLM("log(size) ~ area", "normal", weights="w"), lambda y: {"size": np.exp(y)}),
        (GLM("claims > 0 ~ x", "binomial"), lambda y: {"claims": y}),
        (GLM("cbind(sold, lost) ~ x", "binomial"), lambda y: {"sold": y, "lost": ROWS["quotes"] - y}),
        pytest.param(
            GLM("size ~ x", "lognormal", truncated="d", censored="top"), lambda y: {"size": y}, marks=slow
        ),
        pytest.param(GLM("size ~ x", "gamma", dispersion="area"), lambda y: {"size": y}, marks=slow),
        pytest.param(GLM("wild ~ x", "poisson", zero_inflation="1"), lambda y: {"wild": y}, marks=slow),
        pytest.param(
            dataclasses.replace(POISSON, columns={"claims": "2 * sold"}),
            lambda y: {"sold": y / 2},
            marks=slow,
        ),
        pytest.param(ORDINAL, lambda y: {"rating": y}, marks=slow),
        pytest.param(dataclasses.replace(MULTINOMIAL, base="first"), lambda y: {"tier": y}, marks=slow),
    ],
)
@pytest.mark.filterwarnings("ignore:The rows vary more than the model allows")
def test_members_are_their_own_fits(model, with_draw, alone):
    truth = model.fit(SHARES)
    batch = check_members(model, truth, SHARES, with_draw)
    assert alone <= {0, 1, 2, 3}
    close(batch.table()["truth"], truth.params)


def test_a_truth_of_another_kind(truth):
    rows = ROWS.drop(columns="claims")
    for model, other in ((POISSON, truth), (FREQUENCY, POISSON.fit(ROWS))):
        batch = check_members(model, other, rows, lambda y: {"claims": y})
        close(batch.table()["truth"], truth.params, 1e-6)


def test_limits_cover_at_their_stated_rate(truth):
    batch = jaxglm.bootstrap(FREQUENCY, ROWS, 600, truth=truth)
    for level in (0.95, 0.5):
        table = batch.table(level)
        assert list(table) == ["truth", "mean", "bias", "stderr", "lower", "upper", "coverage", "resamples"]
        close(table["coverage"], level, 0, 3.3 * np.sqrt(level * (1 - level) / 600))
        covers = (batch.params - truth.params).abs() <= stats.norm.ppf(0.5 + level / 2) * batch.stderr
        close(table["coverage"], covers.mean())
    close(table["bias"], batch.params.mean() - truth.params)
    close(table["bias"] / truth.stderr, 0, 0, 0.2)
    close(table["stderr"], truth.stderr, 0.1)
    assert pickle.loads(pickle.dumps(batch)).table(0.5).equals(table)
    close(jaxglm.bootstrap(FREQUENCY, ROWS, 2, truth=truth).params, batch.params[:2], 0, 1e-6)


def test_two_models_on_the_same_draws(truth):
    larger = dataclasses.replace(FREQUENCY, formula="claims ~ area + x + w")
    small, large = (jaxglm.bootstrap(model, ROWS, 200, 1, truth=truth) for model in (FREQUENCY, larger))
    assert stats.kstest(2 * (large.loglik - small.loglik), stats.chi2(1).cdf).pvalue > 1e-3
    close(large.table()["truth"], [*truth.params, 0])


def test_a_parameter_that_means_something_else_has_no_true_value(truth):
    with pytest.warns(FitWarning, match=r"no true value of Intercept, area\[A\], area\[B\]"):
        table = jaxglm.bootstrap(dataclasses.replace(FREQUENCY, base="last"), ROWS, 2, truth=truth).table()
    assert list(table.dropna(subset=["truth", "bias", "coverage"], how="all").index) == ["x"]
    other_link = GLM("claims ~ area", "poisson", link="identity", exposure="years")
    assert jaxglm.bootstrap(other_link, ROWS, 2, truth=truth).table()["truth"].isna().all()


def test_a_member_has_its_own_outcomes_in_every_analysis(truth):
    member = jaxglm.bootstrap(FREQUENCY, ROWS, 6, truth=truth)[5]
    drawn = jaxglm.simulate(truth, ROWS, 6)[5]
    close(jaxglm.actual_vs_expected(member, "tier")["actual"], drawn.groupby(ROWS["tier"]).sum())
    close(jaxglm.residuals(member)["actual"], drawn)


def test_rows_that_are_left_out_and_levels_with_no_claims():
    rows = ROWS.assign(
        years=ROWS["years"].where(ROWS.index % 9 > 0, 0), area=ROWS["area"].where(ROWS.index > 2, "rare")
    )
    rows = rows.assign(claims=(rows["claims"] * (rows["years"] > 0)).where(rows.index != 1, 1))
    rows.loc[2, "claims"] = 0
    truth = FREQUENCY.fit(rows)
    batch = jaxglm.bootstrap(FREQUENCY, rows, 12, truth=truth)
    draws = jaxglm.simulate(truth, rows, 12)
    is_unclaimed = draws.loc[:2].sum() == 0
    assert 0 < is_unclaimed.sum() < 12
    assert list(batch.params["area[rare]"] == -np.inf) == list(is_unclaimed)
    k = is_unclaimed.index[~is_unclaimed][-1]
    is_own_fit(batch, k, FREQUENCY.fit(rows.assign(claims=draws[k])))


@slow
def test_the_joint_tweedie_model_gets_the_counts_behind_its_costs():
    joint = GLM("loss ~ x", jaxglm.Tweedie(), exposure="years", counts="claims")
    truth = joint.fit(ROWS)
    rows = ROWS.drop(columns=["loss", "claims"])
    batch = jaxglm.bootstrap(joint, rows, 150, truth=truth)
    table = batch.table()
    assert (table["coverage"] > 0.88).all() and (table["bias"].abs() < 0.3 * table["stderr"]).all()
    member = batch[149]
    drawn = member.result.training.problem.encoded.sample.table.frame
    close(drawn["loss"], jaxglm.simulate(truth, rows, 150)[149])
    is_own_fit(batch, 149, joint.fit(drawn))
    # A severity model's rows are those with a claim, which differ from draw to draw.
    severity = GLM("loss ~ x", "gamma", exposure="claims")
    is_own_fit(
        jaxglm.bootstrap(severity, rows, 6, truth=truth),
        5,
        severity.fit(batch[5].result.training.problem.encoded.sample.table.frame),
    )


@slow
def test_random_effects():
    model = GLM("height ~ x + (1 | g)", "normal")
    truth = model.fit(ROWS)
    check_members(model, truth, ROWS, lambda y: {"height": y}, 3)
    batch = jaxglm.bootstrap(model, ROWS, 60, truth=truth)
    table = batch.table(0.5)
    close(table["stderr"], truth.stderr, 0.3)
    limits = [batch[k].table(0.5).loc["sd(g)"] for k in range(8)]
    covers = [each["lower"] <= truth.params["sd(g)"] <= each["upper"] for each in limits]
    assert jaxglm.bootstrap(model, ROWS, 8, truth=truth).table(0.5)["coverage"]["sd(g)"] == np.mean(covers)


@slow
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_two_components_fitted_to_one_reach_their_own_maxima():
    def mixture(a, b, share, height):
        parts = densities.normal(height, jnp.array([a, b]), 2.0) + jnp.log(jnp.array([share, 1 - share]))
        return jnp.logaddexp(*parts)

    model = Likelihood(mixture, params={"a": -1.0, "b": 1.0, "share": Param(0.5, lower=0.05, upper=0.95)})
    truth = GLM("height ~ 1", "normal", scale=2.0).fit(ROWS)
    batch = jaxglm.bootstrap(model, ROWS, 14, truth=truth)
    draws = jaxglm.simulate(truth, ROWS, 14)
    converged = batch.status.index[batch.status == "converged"]
    assert len(converged) > 7
    close(batch.loglik[converged], [model.fit(ROWS.assign(height=draws[k])).loglik for k in converged], 1e-8)


@slow
def test_a_draw_that_lacks_a_level_fails_by_itself():
    truth = ORDINAL.fit(ROWS)
    rows = ROWS.head(12)
    with pytest.warns(FitWarning, match="fits failed"):
        batch = jaxglm.bootstrap(ORDINAL, rows, 20, truth=truth)
    is_lacking = jaxglm.simulate(truth, rows, 20).nunique() < 4
    assert is_lacking.any() and batch.notes[is_lacking].str.contains("has no rows at the level").all()
    assert (batch.status[~is_lacking] == "converged").any()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (dataclasses.replace(FREQUENCY, replicate="quotes"), {}, "cannot take replicate='quotes'"),
        (FREQUENCY, {"by": "g"}, "no rows are resampled"),
        (FREQUENCY, {"truth": FREQUENCY}, r"truth= takes a fit.*Call its fit\(\) first"),
        (FREQUENCY, {"seed": -1}, "seed=-1"),
        (GLM("wild ~ x", "poisson"), {}, "model is of 'wild', but the truth draws 'claims'"),
        (GLM("claims ~ x", "tweedie", counts="wild"), {}, "model is of 'wild'"),
        (dataclasses.replace(POISSON, columns={"claims": "wild"}), {}, "does not read 'claims'"),
    ],
)
def test_refusals(truth, model, options, message):
    with pytest.raises(jaxglm.JaxglmError, match=message):
        jaxglm.bootstrap(model, ROWS, 3, **{"truth": truth} | options)


@slow
def test_other_batches_settle_the_levels_of_a_factor():
    fit = MULTINOMIAL.fit(ROWS)
    close(jaxglm.fit_many([MULTINOMIAL], ROWS).params.loc[0], fit.params)
    path = jaxglm.penalty_path(dataclasses.replace(MULTINOMIAL, lasso={"x": 1.0}), ROWS, None, steps=3)
    close(path.params.iloc[-1], fit.params, 0, 0.01)


@slow
def test_a_flag_must_follow_the_draws():
    def exponential(eta, size, closed):
        return -closed * eta - size * jnp.exp(-eta)

    rows = SHARES.assign(size=ROWS["size"].clip(upper=500), closed=ROWS["size"] < 500)
    truth = GLM("size ~ x", "gamma", scale=1.0, censored="top").fit(rows)
    with pytest.warns(FitWarning, match="reads 'closed', which in the data shows just where size >= top"):
        jaxglm.bootstrap(Likelihood(exponential, {"eta": "x"}), rows, 1, truth=truth)
    model = Likelihood(exponential, {"eta": "x"}, columns={"closed": "size < top"})
    ours, theirs = (jaxglm.bootstrap(each, rows, 6, truth=truth) for each in (model, truth.model))
    close(ours.params, theirs.params, 0, 1e-5)


def test_an_expression_cannot_be_undone():
    truth = GLM("log(size) ~ x", "normal").fit(ROWS)
    with pytest.raises(jaxglm.FormulaError, match=r"reads 'size', but the truth draws only 'log\(size\)'"):
        jaxglm.bootstrap(GLM("size ~ x", "gamma"), ROWS, 3, truth=truth)
