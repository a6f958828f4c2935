import json
import sqlite3
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxglm

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
PUBLIC_DATA = ROOT.parent / "shared" / "data"

# For tests that fit a wrong model on purpose, to check arithmetic.
misspecified = pytest.mark.filterwarnings("ignore:The rows vary more than the model allows")


def public_path(name):
    if not (PUBLIC_DATA / name).exists():
        pytest.skip(f"needs the public data set {name} in ../shared/data")
    return PUBLIC_DATA / name


def public(name):
    return pd.read_csv(public_path(name))


def from_r(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def close(actual, expected, rtol=1e-6, atol=0.0):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol=rtol, atol=atol)


def as_printed(actual, printed):
    """Every printed digit must match, give or take one in the last."""
    for value, text in zip(np.atleast_1d(actual), printed.split(), strict=True):
        unit = 10.0 ** Decimal(text).as_tuple().exponent
        assert abs(value - float(text)) < 1.5 * unit, f"{value} is not {text}"


def is_own_fit(batch, label, fit):
    """A batch promises a member's estimates to within 1e-4 of their standard errors."""
    estimates = fit.result.estimates
    expected = fit.params.mask(estimates.having("aliased")[estimates.listed])
    assert list(batch.params) == list(expected.index)
    errors = fit.stderr.fillna(1e-4)
    close(batch.params.loc[label] / errors, expected / errors, 0, 1e-4)
    close(batch.stderr.loc[label], fit.stderr, 1e-4)
    close(batch.loglik[label], fit.loglik, 1e-7)


def same_fit(one, other, rtol=1e-7):
    assert list(one.params.index) == list(other.params.index)
    close(one.params, other.params, rtol, atol=1e-10)
    close(one.stderr, other.stderr, 1e-6)


def identical(one, other):
    """To 1e-9, which is what is promised wherever the rows live."""
    assert list(one.params.index) == list(other.params.index)
    close(one.params, other.params, 1e-9, atol=1e-11)
    close(one.stderr, other.stderr, 1e-9)
    close([one.loglik, one.deviance, one.nobs], [other.loglik, other.deviance, other.nobs], 1e-9)


def scale_book():
    """Its last rows alone have one level, which sorts first, and its numbers drift from first to last."""
    import jaxglm

    rows, rng = jaxglm.simulate_book().head(4000), np.random.default_rng(0)
    return rows.assign(
        territory=rows["territory"].where(rows.index < 3900, "A last"),
        value=rng.gamma(2, size=len(rows)) + rows.index / 2000,
        gaps=pd.Series(rng.choice(["a", "b"], len(rows))).where(rows.index % 11 > 0).where(rows.index > 1100),
    )


def many_packs(rows):
    """The rows with seven factors that are each too large to share a byte."""
    rng = np.random.default_rng(0)
    return rows.assign(**{f"pack{n}": rng.integers(17, size=len(rows)).astype(str) for n in range(7)})


def read_back(plan, folder):
    """The plan from each kind of file that it can be saved in and loaded from."""
    for suffix in ("json", "csv", "xlsx"):
        plan.save(folder / f"plan.{suffix}")
        yield jaxglm.RatingPlan.load(folder / f"plan.{suffix}")


def rates_in_sqlite(plan, rows):
    with closing(sqlite3.connect(":memory:")) as database:
        rows.to_sql("book", database)
        return pd.read_sql(f"SELECT {plan.to_sql()} AS rate FROM book", database)["rate"]
