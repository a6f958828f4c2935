"""`join_claims`, against plain loops and pandas."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import close, public, public_path

from jaxglm import GLM, DataError, DataFile, FitWarning, FormulaError, Tweedie, join_claims

PERIOD = {"date": "date", "period": ("start", "end")}
FIRST_DAY = np.datetime64("2020-01-01")


def joined(policy_keys, claim_keys, **arguments):
    claims = pd.DataFrame({"id": claim_keys, "paid": 2.0 ** np.arange(len(claim_keys))})
    return join_claims(pd.DataFrame({"id": policy_keys}), claims, "id", "paid", **arguments)


@pytest.fixture(scope="module")
def files():
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"id": rng.permutation(600) + 100, "area": rng.choice(list("ABC"), 600)})
    claims = pd.DataFrame({"id": rng.choice(policies["id"], 500), "paid": rng.gamma(2, 500, 500).round(2)})
    claims.loc[::25, "paid"] = 0
    return policies.assign(years=0.5), claims.assign(peril=rng.choice(["fire", "theft"], 500))


def by_hand(policies, claim):
    """The outcome of one claim, and its policy's position."""
    if pd.isna(claim.id) or pd.isna(claim.car):
        return "no key", None
    own = [p for p in policies if (p.id, p.car) == (claim.id, claim.car)]
    if not own:
        return "no policy", None
    if hasattr(claim, "date"):
        if pd.isna(claim.date):
            return "no date", None
        own = [p for p in own if p.start <= claim.date <= p.end]
        if any(p.start == claim.date < p.end for p in own):
            own = [p for p in own if p.end > claim.date]
        if not own:
            return "outside cover", None
    if len(own) > 1:
        return "several policies", None
    for outcome, holds in [
        ("no amount", not np.isfinite(claim.paid)),
        ("negative", claim.paid < 0),
        ("nil", claim.paid == 0),
        ("no peril", pd.isna(claim.peril)),
    ]:
        if holds:
            return outcome, None
    return "joined", own[0].Index


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize("seed", range(12))
def test_every_claim_of_dirty_files_is_where_a_loop_puts_it(seed):
    rng = np.random.default_rng(seed)

    def with_gaps(values):
        return pd.Series(values).mask(rng.random(len(values)) < 0.04)

    def keys(count, most):
        ids = rng.integers(0, most, count) * (1, 10**12)[seed % 3 == 0]
        return pd.DataFrame({"id": with_gaps(ids), "car": with_gaps(rng.choice(["a", "b"], count))})

    policies, claims = keys(70, 16), keys(300, 18)
    paid = rng.choice([0, -5, np.inf, 10, 50, 70.5, 200, 300], 300)
    claims = claims.assign(paid=with_gaps(paid), peril=with_gaps(rng.choice(["x", "y z"], 300)))
    if seed % 4:
        policies["start"] = FIRST_DAY + rng.integers(0, 6, 70)
        policies["end"] = policies["start"] + pd.to_timedelta(rng.integers(0, 4, 70), "D")
        claims["date"] = with_gaps(FIRST_DAY + rng.integers(-1, 9, 300))
    rows = list(policies.itertuples())
    claims[["outcome", "row"]] = [by_hand(rows, claim) for claim in claims.itertuples()]
    policies.index = rng.integers(0, 30, 70)
    dates = PERIOD if seed % 4 else {}
    found = join_claims(
        policies, claims, ["id", "car"], "paid", peril="peril", cap=50, unmatched="drop", **dates
    )

    assert found.outcomes.tolist() == claims["outcome"].tolist()
    pd.testing.assert_frame_equal(found.book[list(policies)], policies)
    table = found.table()
    claims["paid"] = claims["paid"].replace(np.inf, np.nan)
    assert table["claims"].to_dict() == claims["outcome"].value_counts().to_dict()
    assert table["amount"].to_dict() == claims.groupby("outcome")["paid"].sum().to_dict()
    for peril, own in claims.groupby("peril"):
        assert table[f"claims_{peril}"].sum() == len(own)
        assert table[f"amount_{peril}"].sum() == own["paid"].sum()
        paid = own["paid"]
        for name, values in {
            "claims": paid > 0,
            "loss": paid,
            "capped": paid.clip(upper=50),
            "large": paid > 50,
        }.items():
            expected = values.groupby(own["row"]).sum().reindex(range(70), fill_value=0)
            assert found.book[f"{name}_{peril}"].tolist() == expected.tolist()


@pytest.mark.slow
def test_the_book_is_fitted_as_it_stands(files):
    policies, claims = files
    book = join_claims(policies, claims, "id", "paid * 1.1").book
    assert list(book) == [*policies, "claims", "loss"]
    paid = claims[claims["paid"] > 0].merge(policies)
    severity = GLM("loss ~ area", "gamma", exposure="claims").fit(book)
    close(severity.predict(paid, "rate"), 1.1 * paid.groupby("area")["paid"].transform("mean"))
    joint = GLM("loss ~ 1", Tweedie(1.5), exposure="years", counts="claims").fit(book)
    close(joint.predict(book).sum(), 1.1 * claims["paid"].sum())


@pytest.mark.parametrize("form", ["csv", "parquet", "arrow", "dict", "polars", "lazy", "dask"])
def test_any_form_of_data(files, form, tmp_path):
    def converted(frame, name):
        if form in ("csv", "parquet"):
            getattr(frame, f"to_{form}")(path := tmp_path / f"{name}.{form}", index=False)
            return path
        if form in ("polars", "lazy"):
            frame = pytest.importorskip("polars").from_pandas(frame)
            return frame.lazy() if form == "lazy" else frame
        if form == "dask":
            return pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3)
        return pa.table(frame) if form == "arrow" else frame.to_dict("list")

    arguments = {"on": "id", "amount": "paid", "peril": "peril", "cap": {"fire": 900}}
    expected = join_claims(*files, **arguments)
    assert (
        list(expected.book)[3:]
        == "claims_fire loss_fire capped_fire large_fire claims_theft loss_theft".split()
    )
    for found in (
        join_claims(converted(files[0], "policies"), converted(files[1], "claims"), **arguments),
        join_claims(files[0], converted(files[1], "claims"), **arguments),
    ):
        assert found.book.to_dict("list") == expected.book.to_dict("list")
        pd.testing.assert_frame_equal(found.table(), expected.table())


KEYS = {
    "int": [1, 2, 30],
    "uint8": np.array([1, 2, 30], np.uint8),
    "float": [1.0, 2.0, 30.0],
    "nullable": pd.array([1, 2, 30]),
    "text": ["1", "2", "30"],
    "mixed": [1, "2", 30.0],
    "decimal": [Decimal("1.00"), Decimal(2), Decimal(30)],
    "number levels": pd.Categorical([1, 2, 30], [30, 5, 2, 1]),
    "text levels": pd.Categorical(["1", "2", "30"]),
    "arrow": pd.array([1, 2, 30], "int64[pyarrow]"),
}


@pytest.mark.parametrize("left", KEYS)
def test_keys_of_different_types_match(left):
    for keys in KEYS.values():
        assert joined(KEYS[left], pd.Series(keys).iloc[[2, 0, 2]]).book["loss"].tolist() == [2, 0, 5]


def test_text_keeps_its_spelling_unless_the_other_side_has_lost_it():
    assert joined(["001", "1", "01"], ["1", "001"]).book["loss"].tolist() == [2, 1, 0]
    assert joined(["001", "002"], [2.0, 1]).book["loss"].tolist() == [2, 1]
    assert joined(["001", "A2", "2.50", "0"], [2.5, 1, 0]).book["loss"].tolist() == [2, 0, 1, 4]
    with pytest.raises(DataError, match="several policies for 1 claim"):
        joined(["001", "1"], [1])
    with pytest.raises(DataError, match="no policy for 1 claim .* '1.5'"):
        joined([1, 2], [1.5])
    days = pd.to_datetime(["2020-01-01", "2021-01-01"])
    assert joined(days, ["2021-01-01"]).book["loss"].tolist() == [0, 1]


@pytest.mark.parametrize("first", [2**53, 2**63 - 2, 2**63, 10**30])
def test_large_keys_keep_their_last_digit(first, tmp_path):
    keys = [first, first + 1, 5]
    for claimed in ([first + 1], [str(first + 1)]):
        assert joined(keys, claimed).book["loss"].tolist() == [0, 1, 0]
    with pytest.raises(DataError, match="too large to have kept its last digits"):
        joined(keys, [float(first)])
    pd.DataFrame({"id": keys, "paid": [1, 2, 4]}).to_csv(path := tmp_path / "rows.csv", index=False)
    assert join_claims(path, path, "id", "paid").book["loss"].tolist() == [1, 2, 4]


def test_codes_in_a_file_are_not_merged_unannounced(tmp_path):
    (path := tmp_path / "rows.csv").write_text("id,paid\n1.1,1\n1.10,2\n")
    assert join_claims(DataFile(path, text=["id"]), DataFile(path, text=["id"]), "id", "paid").book[
        "loss"
    ].tolist() == [1, 2]
    with pytest.warns(FitWarning, match="spells one number in two ways"):
        assert join_claims(path, path, "id", "paid").book["loss"].tolist() == [1, 2]


@pytest.mark.parametrize("form", ["text", "datetime", "date", "zoned", "number"])
def test_the_day_of_renewal_belongs_to_the_new_year(form):
    def days(*texts):
        times = pd.Series(pd.to_datetime(texts))
        return {
            "text": list(texts),
            "datetime": times,
            "date": times.dt.date,
            "zoned": (times + pd.Timedelta(hours=23)).dt.tz_localize("-05:00"),
            "number": [int(text.replace("-", "")) for text in texts],
        }[form]

    policies = {
        "id": [1, 1],
        "start": days("2021-03-01", "2020-03-01"),
        "end": days("2022-02-28", "2021-03-01"),
    }
    dates = days("2020-03-01", "2021-02-28", "2021-03-01", "2022-02-28", "2022-03-01")
    claims = {"number": [1] * 5, "paid": [1, 2, 4, 8, 16], "date": dates}
    found = join_claims(policies, claims, {"id": "number"}, "paid", unmatched="drop", **PERIOD)
    assert found.book["loss"].tolist() == [12, 3]
    assert repr(found) == "<5 claims: joined 4 (15.00), outside cover 1 (16.00)>"


def test_cover_with_no_end_in_sight():
    policies = {"id": [1], "start": ["2020-01-01"], "end": ["9999-12-31"]}
    claims = {"id": [1], "paid": [5], "date": ["2024-02-29 13:45"]}
    assert join_claims(policies, claims, "id", "paid", **PERIOD).book["loss"].tolist() == [5]


def test_one_refusal_names_every_cause():
    claims = {"id": [1, 9, 9, None, 2, 1, 1], "paid": [5, 1000, 200.5, 1, 7, -3, None]}
    with pytest.raises(DataError) as refusal:
        join_claims({"id": [1, 2, 2]}, claims, "id", "paid")
    for words in (
        "no policy for 2 claims of 1,200.50",
        "'9'",
        "key is missing",
        "several",
        "negative",
        "amount is missing",
        "'drop'",
    ):
        assert words in str(refusal.value)


def test_what_is_easily_overlooked_draws_a_warning():
    for words, policies, claims in [
        ("negative for 1 claim", [1], {"id": [1, 1], "paid": [5, -1], "peril": "a"}),
        ("peril is missing", [1], {"id": [1, 1], "paid": 5, "peril": ["a", " "]}),
        ("No claim at all", ["P1"], {"id": ["p1"], "paid": 5, "peril": "a"}),
        ("free of claims", ["P1", ""], {"id": ["P1"], "paid": 5, "peril": "a"}),
        ("look alike", [1], {"id": [1, 1], "paid": 5, "peril": ["Fire", "fire "]}),
    ]:
        with pytest.warns(FitWarning, match=words):
            join_claims({"id": policies}, claims, "id", "paid", peril="peril", unmatched="drop")


def test_no_claims_and_the_inputs_are_left_alone(files):
    policies, claims = files
    for nothing in (claims.head(0), {"id": [], "paid": []}):
        found = join_claims(policies, nothing, "id", "paid", cap=5)
        assert not found.book[["claims", "loss", "capped", "large"]].any(axis=None)
        assert found.table().to_numpy().tolist() == [[0, 0]]
    found.book.loc[0, "years"] = 9
    assert list(policies) == ["id", "area", "years"]
    assert policies["years"].max() == 0.5


@pytest.mark.parametrize(
    ("policies", "arguments", "error", "words"),
    [
        ({"claims": 0}, {}, DataError, "already have 'claims'"),
        ({"large_a": 0}, {"peril": "peril", "cap": 5}, DataError, "already have 'large_a'"),
        ({}, {"on": "paid"}, DataError, "policies has no column 'paid'"),
        ({}, {"on": []}, FormulaError, "on= takes"),
        ({}, {"amount": "pad"}, DataError, "claims has no column 'pad'. Did you mean 'paid'"),
        ({}, {"amount": [5]}, FormulaError, "amount= takes"),
        ({}, {"amount": "peril"}, DataError, "must hold numbers"),
        ({}, {"cap": 0}, FormulaError, "positive amount"),
        ({}, {"cap": {"a": 5}}, FormulaError, "needs peril="),
        ({}, {"cap": {"b": 5}, "peril": "peril"}, DataError, "which no claim has"),
        ({}, {"unmatched": "keep"}, FormulaError, "unmatched='keep'"),
        ({}, {"date": "date"}, FormulaError, "go together"),
        ({}, {"date": "date", "period": "start"}, FormulaError, "two columns"),
        ({"end": "2019-01-01"}, PERIOD, DataError, "'end' before 'start'"),
        ({"end": None}, PERIOD, DataError, "has no 'end'"),
        ({"end": 2021}, PERIOD, DataError, "all dates"),
        ({"end": "01/02/2021"}, PERIOD, DataError, "must hold dates"),
        ({"id": [[1]]}, {}, DataError, "nested values"),
    ],
)
def test_refusals(policies, arguments, error, words):
    policies = {"id": [1], "start": "2020-01-01", "end": "2020-12-31"} | policies
    claims = {"id": [1], "paid": 5, "peril": "a", "date": "2020-06-01"}
    with pytest.raises(error, match=words):
        join_claims(policies, claims, **{"on": "id", "amount": "paid"} | arguments)


@pytest.mark.slow
def test_the_french_files():
    names = ("insurance/freMTPL2freq.csv.gz", "insurance/freMTPL2sev.csv")
    policies, claims = map(public, names)
    found = join_claims(*map(public_path, names), "IDpol", "ClaimAmount", cap=50_000, unmatched="drop")
    orphans = claims[~claims["IDpol"].isin(policies["IDpol"])]
    close(found.table().loc["no policy"], [len(orphans), orphans["ClaimAmount"].sum()], 1e-12)
    capped = claims["ClaimAmount"].clip(upper=50_000).groupby(claims["IDpol"]).sum()
    close(found.book["capped"], policies["IDpol"].map(capped).fillna(0), 1e-12)
