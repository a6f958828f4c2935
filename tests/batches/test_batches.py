"""Each member of a batch is the fit that its own rows would give."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, is_own_fit, scale_book

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, Likelihood, Param
from jaxglm.batches.members import Members

MODEL = GLM("claims ~ territory + coverage + value", "poisson", exposure="exposure", base="last")
quietly = pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")


def negative_binomial(eta, k, claims, exposure):
    return jaxglm.densities.negative_binomial(claims, exposure * jnp.exp(eta), k)


@pytest.fixture(scope="module")
def rows():
    return scale_book().assign(state=lambda rows: 10 + rows.index % 4)


@pytest.fixture
def lockstep_only(monkeypatch):
    monkeypatch.setattr(Members, "_fit_alone", None)


def test_segments_match_statsmodels(rows, lockstep_only):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    batch = jaxglm.fit_by(
        GLM("claims ~ coverage + value", "poisson", exposure="exposure", base="first"), rows, "state"
    )
    assert list(batch) == [10, 11, 12, 13] and (batch.status == "converged").all()
    for state, own in rows.groupby("state"):
        peer = smf.glm(
            "claims ~ coverage + value", own, family=sm.families.Poisson(), exposure=own["exposure"]
        )
        peer = peer.fit(tol=1e-13)
        close(batch.params.loc[state], peer.params, 1e-9)
        close(batch[state].stderr, peer.bse, 1e-6)
        close(batch.table().loc[state, ["nobs", "aic"]], [len(own), peer.aic], 1e-9)


@pytest.mark.parametrize(
    "model",
    [
        GLM("loss ~ coverage * value", "gamma", exposure="claims", base="first"),
        GLM(
            "loss ~ coverage",
            "tweedie",
            exposure="exposure",
            counts="claims",
            dispersion="coverage",
            base="first",
        ),
        GLM(
            "claims ~ C(credit) + C(symbol) + coverage",
            "poisson",
            offset="log(exposure)",
            base="first",
            fixed={"coverage": {"PD": 0.6, "COMP": 1.0}},
            shrink={"credit": 20.0},
            monotone={"symbol": "increasing"},
        ),
        Likelihood(negative_binomial, {"eta": "coverage"}, {"k": Param(0.5, 0.01)}, base="first"),
    ],
    ids=["severity", "double", "constrained", "custom"],
)
@pytest.mark.slow
def test_any_model_is_fitted_in_lockstep(model, rows, lockstep_only):
    batch = jaxglm.fit_by(model, rows, "state")
    for state in (10, 13):
        alone = model.fit(rows[rows["state"] == state])
        assert list(batch.params) == list(alone.params.index)
        close(batch.params.loc[state], alone.params, 1e-8, 1e-9)


@quietly
def test_segments_whose_thin_base_level_is_far_out_are_fitted_together(lockstep_only):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"segment": np.repeat(range(100), 400), "body": rng.choice(list("BCDEF"), 40_000)})
    rows.loc[::400, "body"] = "A"
    rows["claims"] = rng.poisson(0.3, len(rows)) * (rows["body"] != "A")
    rows.loc[[0, 400], "claims"] = [9, 1]
    model = GLM("claims ~ body", "poisson", base="first")
    close(jaxglm.fit_by(model, rows, "segment").params.loc[0], model.fit(rows[:400]).params, 1e-8)


@quietly
def test_members_that_fail_or_lack_a_level_leave_the_rest_alone(rows):
    clean, state, territory = jaxglm.fit_by(MODEL, rows, "state"), rows["state"], rows["territory"]
    odd = {
        "no T2": rows[(state == 10) & (territory != "T2")],
        "no T2 claims": rows[state == 10].assign(claims=rows["claims"].where(territory != "T2", 0)),
        "no base": rows[(state == 10) & (territory != "T4")],
        "no claims": rows[state == 10].assign(claims=0),
        "no exposure": rows[:3].assign(claims=0, exposure=0.0),
        "one value": rows[state == 10].assign(value=2.0),
    }
    data = pd.concat([rows.astype({"state": str}), *(own.assign(state=name) for name, own in odd.items())])
    with pytest.warns(FitWarning, match="2 of 10 fits failed"):
        batch = jaxglm.fit_by(MODEL, data, "state")
    close(batch.params.loc[["10", "11", "12", "13"]], clean.params, 1e-9)
    assert list(batch.status[batch.status == "failed"].index) == ["no claims", "no exposure"]
    assert batch.params.loc["no claims"].isna().all()
    with pytest.raises(DataError, match="zero in every row"):
        batch["no claims"]
    alone = MODEL.fit(odd["no T2"]).params
    close(batch.params.loc[["no T2", "no T2 claims"], alone.index], [alone, alone], 1e-9)
    close(batch.params.loc[["no T2", "no T2 claims"], "territory[T2]"], [np.nan, -np.inf])
    assert "territory[T2]" in batch.notes["no T2"]
    assert list(batch.params.loc["no base"].dropna().index) == ["coverage[COMP]", "value"]
    close(batch["no base"].predict(odd["no base"]), MODEL.fit(odd["no base"]).predict(odd["no base"]), 1e-9)
    assert np.isnan(batch.params.loc["one value", "value"])


@quietly
def test_most_segments_may_have_no_rows_left(rows):
    unexposed = rows["state"] > 10
    rows = rows.assign(exposure=rows["exposure"] * ~unexposed, claims=rows["claims"] * ~unexposed)
    batch = jaxglm.fit_by(MODEL, rows, "state")
    assert batch.loglik.notna().tolist() == [True, False, False, False]
    is_own_fit(batch, 10, MODEL.fit(rows))


def test_segments_by_several_columns_and_bands(rows):
    batch = jaxglm.fit_by(GLM("claims ~ 1", "poisson"), rows, ["state", "cut(value, [3])"])
    close(
        np.exp(batch.params.loc[(11, ">=3"), "Intercept"]),
        rows.query("state == 11 and value >= 3")["claims"].mean(),
    )
    assert len(jaxglm.residuals(batch[11, "<3"])) == len(rows.query("state == 11 and value < 3"))


def test_resamples_depend_on_the_seed_alone(rows, lockstep_only):
    many, sliced = (
        jaxglm.bootstrap(MODEL, rows, 40, 1),
        jaxglm.bootstrap(MODEL, rows, 5, 1, memory_limit="600KB"),
    )
    close(sliced.params, many.params[:5], 1e-11)
    assert not np.allclose(jaxglm.bootstrap(MODEL, rows, 40, 2).params, many.params)
    member = many[7]
    repeated = rows.loc[
        jaxglm.residuals(member).index.repeat(member.result.training.problem.encoded.columns["replicate"])
    ]
    assert len(repeated) == member.nobs == len(rows)
    is_own_fit(many, 7, MODEL.fit(repeated))


def test_bootstrap_errors_are_the_sandwich_errors(rows):
    twins, fit = pd.concat([rows[2000:]] * 2), MODEL.fit(rows)
    close(jaxglm.bootstrap(MODEL, rows, 300).table()["stderr"], jaxglm.robust(fit).stderr, 0.15)
    clustered = jaxglm.robust(MODEL.fit(twins), "policy").stderr
    close(jaxglm.bootstrap(MODEL, twins, 300, by="policy").table()["stderr"], clustered, 0.15)


def test_a_replicated_row_is_resampled_as_many(rows):
    cells = rows.groupby(["coverage", "claims"]).size().rename("n").reset_index()
    model = GLM("claims ~ coverage", "poisson", replicate="n")
    close(jaxglm.bootstrap(model, cells, 300).table()["stderr"], jaxglm.robust(model.fit(cells)).stderr, 0.15)


def test_cross_validation_judges_each_fold_by_the_others(rows, lockstep_only):
    batch = jaxglm.cross_validate(MODEL, rows, folds=3, by="policy")
    fold = batch.predictions["fold"]
    assert (fold.groupby(rows["policy"]).nunique() == 1).all()
    fit = MODEL.fit(rows[fold != 1])
    is_own_fit(batch, 1, fit)
    close(batch.predictions["prediction"][fold == 1], fit.predict(rows[fold == 1]))
    close(batch.table().drop(columns="status").loc[1], jaxglm.holdout(fit, rows[fold == 1]))


@pytest.mark.parametrize(
    "make",
    [
        lambda rows: jaxglm.fit_by(MODEL, rows, "state"),
        lambda rows: jaxglm.bootstrap(MODEL, rows, 3),
        lambda rows: jaxglm.cross_validate(MODEL, rows, 3),
        lambda rows: jaxglm.fit_many([MODEL], rows),
    ],
)
def test_a_pickled_batch_keeps_its_tables(make, rows):
    batch, unpickled = make(rows), pickle.loads(pickle.dumps(make(rows)))
    assert unpickled.table().equals(batch.table()) and unpickled.stderr.equals(batch.stderr)
    assert unpickled.loglik.equals(batch.loglik) and unpickled.loglik.notna().all()
    with pytest.raises(DataError, match="holds no rows"):
        unpickled[next(iter(batch))]


@quietly
@pytest.mark.parametrize("at_once", [1001, 10**6])
def test_a_seed_gives_the_resamples_and_folds_of_the_releases(at_once, monkeypatch):
    """The totals are those of 9d37fab."""
    monkeypatch.setattr("jaxglm.batches.selections._DRAWS_AT_ONCE", at_once)
    number = np.arange(70_001)
    rows = pd.DataFrame({"y": number % 97, "policy": number // 3, "copies": 1 + number % 4})
    model = GLM("y ~ 1", "poisson")

    def totals(model, **by):
        batch = jaxglm.bootstrap(model, rows, 2, 7, **by)
        return [round(batch[k].nobs * np.exp(batch[k].params["Intercept"])) for k in batch]

    close(totals(model), [3362493, 3368796], 0)
    close(totals(model, by="policy"), [3364911, 3370570], 0)
    close(totals(GLM("y ~ 1", "poisson", replicate="copies")), [8400436, 8401153], 0)
    for by, total in ((None, 2453315864), ("policy", 2438951508)):
        assert jaxglm.cross_validate(model, rows, 3, 7, by=by).predictions["fold"] @ number == total


def test_a_long_batch_counts_its_fits(rows, capsys, monkeypatch):
    monkeypatch.setattr("jaxglm.engine.progress.DELAY_SECONDS", 0)
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, n=1: setattr(bar, "n", bar.n + n) or bar.refresh())
    jaxglm.bootstrap(MODEL, rows, 40)
    assert not capsys.readouterr().err
    jaxglm.bootstrap(MODEL, rows, 40, progress=True)
    assert "40 of 40 fits" in capsys.readouterr().err


def test_a_member_cannot_rank_terms_on_rows_that_it_does_not_have(rows):
    with pytest.raises(FormulaError, match="member of a batch"):
        jaxglm.rank_terms(jaxglm.bootstrap(MODEL, rows, 2)[0], ["at_fault"])


@pytest.mark.parametrize("limit", [None, "20KB"])
def test_many_models_read_the_data_once(rows, tmp_path, monkeypatch, limit):
    from jaxglm.data.readers.files import Piece

    rows.to_parquet(path := tmp_path / "rows.parquet")
    reads, real = [], Piece.batches
    monkeypatch.setattr(Piece, "batches", lambda *arguments: reads.append(1) or real(*arguments))
    models = {
        "full": MODEL,
        "typo": GLM("claims ~ aera", "poisson"),
        "small": GLM("claims ~ gaps", "poisson", missing="drop"),
    }
    with pytest.warns(FitWarning, match="typo"):
        batch = jaxglm.fit_many(models, path, memory_limit=limit)
    assert len(reads) == 1 and batch.status.tolist() == ["converged", "failed", "converged"]
    close(batch.params.loc["full"].dropna(), MODEL.fit(rows).params, 1e-9)
    close(batch.table().loc["small", "aic"], models["small"].fit(rows).aic, 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rows: jaxglm.fit_by(MODEL, rows, "stat"), "Did you mean 'state'"),
        (lambda rows: jaxglm.fit_by(MODEL, rows, "gaps"), "by='gaps' is missing"),
        (lambda rows: jaxglm.fit_by(MODEL, rows, "value"), "looks like an identifier"),
        (lambda rows: jaxglm.fit_by(rows, MODEL, "state"), "takes a GLM or a Likelihood"),
        (lambda rows: jaxglm.bootstrap(MODEL, rows, n=0), "n=0"),
        (lambda rows: jaxglm.bootstrap(MODEL, rows, device="cpu"), "Did you mean 'devices'"),
        (lambda rows: jaxglm.cross_validate(MODEL, rows, folds=1), "folds=1"),
        (lambda rows: jaxglm.fit_many([], rows), "list of models"),
    ],
)
def test_bad_arguments(rows, call, message):
    with pytest.raises((DataError, FormulaError), match=message):
        call(rows)
