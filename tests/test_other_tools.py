"""scikit-learn, joblib and threads."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from importlib import resources

import numpy as np
import pytest
from helpers import close, identical
from sklearn.compose import make_column_transformer
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_checks

import jaxglm
from jaxglm import GLM
from jaxglm.sklearn import GLMRegressor


def test_a_weighted_pipeline_agrees_with_scikit_learns_own(book):
    def pipeline(last):
        columns = make_column_transformer(
            (OneHotEncoder(drop="first"), ["a"]), (StandardScaler(), ["x", "age"])
        )
        return make_pipeline(columns, last).fit(
            book, rate, **{f"{type(last).__name__.lower()}__sample_weight": book["e"]}
        )

    rate = book["count"] / book["e"]
    ours, theirs = (
        pipeline(GLMRegressor()),
        pipeline(PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)),
    )
    close(ours.predict(book), theirs.predict(book), 1e-8)
    close(*(own.score(book[:100], rate[:100], sample_weight=book["e"][:100]) for own in (ours, theirs)), 1e-8)


def test_cross_validation_and_a_grid_search(book):
    x, y, estimator = book[["a", "x", "e"]], book["count"], GLMRegressor(exposure="e")
    close(
        estimator.fit(x, y).result_.params,
        GLM("count ~ a + x", "poisson", exposure="e").fit(book).params,
        1e-9,
    )
    scores = cross_val_score(estimator, x, y, cv=3)
    search = GridSearchCV(estimator, {"alpha": [0, 1e6], "terms": ["a + x", "a"]}, cv=3).fit(x, y)
    assert search.best_params_["alpha"] == 0
    close(search.cv_results_["mean_test_score"][0], scores.mean(), 1e-9)
    close(pickle.loads(pickle.dumps(search)).predict(x), search.predict(x), 0)


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize(
    "check",
    [
        "no_attributes_set_in_init",
        "estimators_unfitted",
        "estimators_overwrite_params",
        "estimators_pickle",
        "n_features_in_after_fitting",
        "sample_weights_shape",
        "sample_weights_pandas_series",
        "regressors_int",
        "requires_y_none",
        "dataframe_column_names_consistency",
    ],
)
def test_scikit_learns_conventions(check):
    getattr(estimator_checks, f"check_{check}")("GLMRegressor", GLMRegressor(family="normal"))


@pytest.mark.slow
def test_fits_come_back_from_joblib(book):
    import cloudpickle
    from joblib.externals import loky

    model = jaxglm.Likelihood(lambda eta, count: jaxglm.densities.poisson(count, eta**2 + 1e-9), {"eta": "a"})
    fit = model.fit(book, start={"eta.Intercept": 1})
    close(cloudpickle.loads(cloudpickle.dumps(fit)).predict(book, "eta"), fit.predict(book, "eta"), 0)
    with loky.ProcessPoolExecutor(1) as pool:
        identical(
            pool.submit(GLM("count ~ a", "poisson").fit, book).result(), GLM("count ~ a", "poisson").fit(book)
        )


def test_fits_in_threads_do_not_disturb_each_other(book):
    models = [GLM("count ~ a + x", "poisson", exposure="e"), GLM("amount ~ b + age", "gamma")] * 4
    with ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(lambda model: model.fit(book), models))
    for model, fit in zip(models, fits, strict=True):
        identical(fit, model.fit(book))
        assert fit.params.dtype == np.float64


def test_the_package_declares_its_types():
    assert (resources.files("jaxglm") / "py.typed").is_file()
