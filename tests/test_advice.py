"""Advice can be followed: what a message names exists, on what the user called."""

import ast
import builtins
import inspect
import re
import shlex
import tomllib
from dataclasses import fields
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close

import jaxglm as J
from jaxglm import GLM
from jaxglm.analysis.inference.merging import Merged
from jaxglm.batches.batch import Batch
from jaxglm.cli import job, job_models, job_plans, job_prices, job_rows
from jaxglm.cli.advice import reworded
from jaxglm.cli.arguments import flag_names
from jaxglm.cli.main import main
from jaxglm.data.options import option
from jaxglm.design import expression, formula
from jaxglm.pricing.plans.impact import Impact
from jaxglm.pricing.prices.economics import Economics
from jaxglm.pricing.prices.optimize import OptimalPrices

ARGUMENT = r"(?<![\w{}./-])([a-z_]+)=(?!=)"
METHOD = r"(?<![\w{}])([A-Za-z_]+)\(\)"
FLAG = r"(?<![\w-])(?<!var\()--([a-z][a-z-]+)"
FORMULA_FUNCTIONS = {*expression.TERM_FUNCTIONS, *expression.FUNCTIONS, *expression.DATE_FUNCTIONS, "offset"}
FORMULA_ARGUMENTS = {"k", "by", *(name for names, _ in formula._SIGNATURES.values() for name in names)}
JOB_KEYS = {*job._JOB_KEYS, *job_models.MODEL_KEYS, *job_models._LARGE_KEYS, *job_rows._HOLDOUT_KEYS}
JOB_KEYS |= {*job_plans._KEYS, *job_prices._DEMAND_KEYS}
JOB_KEYS |= {name for change in job_plans.CHANGES.values() for name in change.arguments or ()}
FLAGS = flag_names() | {"force", "device", "help"}


def texts_in(node):
    """The strings under a node, but for docstrings. A field of an f-string stands as {}."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


@cache
def messages():
    """Each string of the source that has three words in a row, and is neither markup nor a pattern."""
    return [
        (path.relative_to(ROOT).as_posix(), text)
        for path in sorted((ROOT / "jaxglm").rglob("*.py"))
        for text in texts_in(ast.parse(path.read_text("utf-8")))
        if re.search(r"[\w=)] [\w{}]+=? [a-z]{2}", text)
        and not re.search(r"<[\w/!]+[ >].*[=;]|\(\?", text, re.S)
    ]


def arguments_of(function):
    return set(inspect.signature(function).parameters)


@cache
def public():
    """The public functions, classes and methods by name, with those of what the functions return."""
    from jaxglm.sklearn import GLMRegressor

    found = [(name, getattr(J, name)) for name in J.__all__] + list(vars(J.densities).items())
    found += [
        (kind.__name__, kind) for kind in (Batch, Economics, GLMRegressor, Impact, Merged, OptimalPrices)
    ]
    for kind in [each for _, each in found if inspect.isclass(each)]:
        found += inspect.getmembers(kind, inspect.isroutine)
    is_ours = lambda each: callable(each) and str(getattr(each, "__module__", "")).startswith("jaxglm")  # noqa: E731
    return [(name, each) for name, each in found if is_ours(each) and not name.startswith("_")]


def test_whatever_a_message_of_the_source_names_exists():
    import jax.numpy as jnp

    functions = [each for _, each in public() if not (inspect.isclass(each) and issubclass(each, Exception))]
    known = {
        ARGUMENT: set().union(*map(arguments_of, functions), FORMULA_ARGUMENTS, JOB_KEYS),
        METHOD: {*dict(public()), *FORMULA_FUNCTIONS, *dir(builtins), *dir(jnp), "cbind", "compute"},
        FLAG: {name.replace("_", "-") for name in FLAGS},
        r"(?<![\w-])jaxglm\.(\w+)": {*J.__all__, "sklearn"},
        r"\b[Ff]it\.(\w+)": {*dir(J.Fit), *(field.name for field in fields(J.Fit))},
        r"\bRatingPlan\.(\w+)": set(dir(J.RatingPlan)),
        r"\bdensities\.(\w+)": set(dir(J.densities)),
        r"\bdocs/([\w-]+\.md)": {path.name for path in (ROOT / "docs").iterdir()},
    }
    assert len(messages()) > 500
    unknown = [
        (path, name)
        for path, text in messages()
        for pattern, names in known.items()
        for name in re.findall(pattern, text)
        if name not in names
    ]
    assert not unknown


def test_the_command_line_words_any_message_of_a_model_in_its_own_terms():
    for path, text in messages():
        if not re.match("jaxglm/(design|encoding|estimators|families|problem|results|spec)/", path):
            continue
        said = reworded(text.replace("{}", "1"), is_job=False)
        advice, _, elsewhere = re.sub(
            r"( For [^.]*?(?:\.\w+)?, use (a job or )?Python\.)", r"\0\1", said
        ).partition("\0")
        for name in re.findall(ARGUMENT, re.sub(r"\w+\([^()]*\)", "", advice)):
            assert name not in FLAGS, said
            assert name not in {field.name for field in fields(GLM)} | {"start"} or name in elsewhere, said


@pytest.mark.parametrize(
    ("message", "flags", "keys"),
    [
        ("Use unseen='average' (or --unseen average).", "Use --unseen average.", "Use unseen='average'."),
        ("Leave out reml=True.", "Leave out --reml.", "Leave out reml=true."),
        ("Try base={'area': 'B'}.", "Try --base area=B.", "Try base={'area'='B'}."),
        ("Use offset='log(t)'.", "Use --offset 'log(t)'.", None),
        ("Use fewer terms, or give start=. So.", "Use fewer terms. So.", "Use fewer terms. So."),
        ("Merge with groups=.", "Merge with groups=. For groups=, use a job or Python.", None),
        (
            f"Name it: {option('decimal', ',')}, or '.'.",
            "Name it: --decimal ,, or '.'.",
            "Name it: data = { path = ..., decimal=',' }, or '.'.",
        ),
        (
            f"So: {option('header_row', 3)}.",
            "So: --header-row 3.",
            "So: data = { path = ..., header_row=3 }.",
        ),
        ("The fit's 'scale=2' is in level=1/a.csv, or s(x, by=sex).", None, None),
    ],
)
def test_advice_is_worded_as_flags_and_as_keys(message, flags, keys):
    assert reworded(message, is_job=False) == (flags or message)
    assert reworded(message, is_job=True) == (keys or message)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"area": rng.choice(list("ABC"), 300), "zone": rng.choice(list("pqrs"), 300)})
    rows["cost"] = rng.uniform(60, 90, 300)
    rows["premium"] = rows["cost"] * rng.uniform(1, 1.8, 300)
    rows["sold"] = 1 * (rng.logistic(size=300) < 2 - 6 * np.log(rows["premium"] / rows["cost"]))
    return rows.assign(claims=rng.poisson(np.where(rows["zone"] == "p", 3, 1)), years=1.0)


@pytest.fixture(scope="module")
def fit(rows):
    return GLM("claims ~ area + zone", "poisson", exposure="years").fit(rows)


@pytest.fixture(scope="module")
def demand(rows):
    return GLM("sold ~ log(premium / cost)", "binomial").fit(rows)


def test_whoever_gives_something_else_for_a_fit_is_told_only_of_what_it_has(rows, fit, tmp_path):
    claim_type = J.ClaimType(fit)
    wrong = [fit.model, claim_type, J.RiskPremium({"a": claim_type}), J.RatingPlan(1.0), J.merge_levels(fit)]
    wrong += [
        J.fit_many({"a": fit.model}, rows),
        fit.params,
        fit.table(),
        "model.json",
        None,
        3,
        [claim_type],
    ]
    others = {
        "data": rows,
        "book": rows,
        "path": tmp_path / "a.html",
        "function": sum,
        "term": "area",
        "by": "area",
        "grouping": "area",
    }
    tried = set()
    for name, function in public():
        parameters = (
            inspect.signature(function).parameters
            if name != "Fit" and name[-5:] not in ("Error", "rning")
            else {}
        )
        takes_fit = {key for key, each in parameters.items() if re.search(r"\bFit\b", str(each.annotation))}
        needed = [key for key, each in parameters.items() if each.default is each.empty and each.kind < 2]
        if not takes_fit or "self" in needed or not takes_fit & set(needed) or name in ("Merged", "of"):
            continue
        for given in wrong:
            if name == "write_report" and isinstance(given, (J.RatingPlan, pd.DataFrame, pd.Series)):
                continue
            with pytest.raises(J.JaxglmError) as refusal:
                function(**{key: given if key in takes_fit else others[key] for key in needed})
            subject = given[0] if isinstance(given, list) else given
            for method in re.findall(rf"{METHOD}|its \.(\w+)", str(refusal.value)):
                assert hasattr(subject, "".join(method)) or "".join(method) in J.__all__, refusal.value
            tried.add(name)
    assert {"from_fit", "ClaimType", "gini", "optimize_prices", "type3"} < tried


LIMITS = {"lower": "0.9 * premium", "upper": "1.1 * premium"}
WITH_A_NEW_LEVEL = {
    "predict": lambda fit, plan, demand: (fit.predict, {}),
    "holdout": lambda fit, plan, demand: (J.holdout, {"fit": fit}),
    "rate": lambda fit, plan, demand: (plan.rate, {}),
    "optimize_prices": lambda fit, plan, demand: (
        J.optimize_prices,
        {"demand": demand, "cost": fit, **LIMITS},
    ),
    "assess_prices": lambda fit, plan, demand: (J.assess_prices, {"demand": demand, "proposed": plan * 100}),
    "demand_curves": lambda fit, plan, demand: (J.demand_curves, {"demand": demand, "cost": plan}),
    "balance": lambda fit, plan, demand: (plan.balance, {"total": 1000, "exposure": None}),
    "smooth": lambda fit, plan, demand: (
        J.RiskPremium({"a": J.ClaimType(fit)}).smooth,
        {"terms": "zone", "exposure": None},
    ),
}


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize("name", WITH_A_NEW_LEVEL)
def test_an_argument_that_is_advised_for_a_new_level_can_be_given_and_works(name, rows, fit, demand):
    function, arguments = WITH_A_NEW_LEVEL[name](fit, J.RatingPlan.from_fit(fit), demand)
    arguments["book" if "book" in arguments_of(function) else "data"] = rows.replace({"area": {"C": "D"}})
    with pytest.raises(J.DataError, match="'D'") as refusal:
        function(**arguments)
    advised = dict(re.findall(r"(\w+)='(\w+)'", str(refusal.value)))
    if "unseen" in arguments_of(function):
        assert function(**arguments | advised) is not None
    else:
        assert not advised or re.search(METHOD, str(refusal.value)), "It must say whose argument that is."


def test_smoothing_is_not_refused_for_a_scale_that_was_never_given(rows, fit, recwarn):
    risk = J.RiskPremium({"all": J.ClaimType(fit, reserving=1000)})
    smooth = risk.smooth("area + (1 | zone)", rows, exposure="years")
    close(smooth.predict(rows), risk.rate(rows), 1e-3)
    assert not any("pearson" in str(note) for note in [*smooth.warnings, *(each.message for each in recwarn)])


def test_the_refusal_of_a_pearson_scale_beside_random_effects_says_to_leave_it_out(rows):
    with pytest.raises(J.FormulaError, match="Leave (out )?scale="):
        GLM("claims ~ (1 | zone)", "poisson", scale="pearson").fit(rows)


@pytest.mark.parametrize(
    "arguments",
    [
        {"min_profit": "x", "multipliers": {"min_profit": 1.0}},
        {"min_volume": np.nan, "multipliers": {"min_volume": 1.0}},
        *({"min_volume": 9, "multipliers": {"min_volume": x}} for x in (-1.0, np.inf, "1", None)),
        *({"min_volume": 9, "multipliers": x} for x in ([1.0], 1.0, {1: 1.0})),
    ],
)
def test_limits_and_multipliers_are_checked_together(arguments, rows, demand):
    with pytest.raises(J.FormulaError, match="must be a number|multipliers="):
        J.optimize_prices(rows, demand, **LIMITS, **arguments)


@pytest.mark.parametrize("space", ["\xa0", "\u202f", "\u2009", "\u3000"])
def test_any_space_is_a_space_except_in_a_name_or_a_label(space):
    text = "I(age >= 20) + s(x, k = 5) + (1 | zone) + offset(log( t ))"
    assert formula.parse_formula(f"y ~ {text}".replace(" ", space), True) == formula.parse_formula(
        f"y ~ {text}", True
    )
    parsed = expression.Expression.parse(f"`sum{space}insured`{space}=={space}'a{space}b'")
    assert parsed.columns == (f"sum{space}insured",) and parsed.tree.comparators[0].value == f"a{space}b"


@pytest.mark.parametrize(
    ("terms", "named"),
    [("I(a ≥ 2)", "Write >="), ("a – 1", "en dash"), ("I(a == ‘A’)", "quotation"), ("a\u200b", "zero width")],
)
def test_a_word_processors_sign_is_named(terms, named):
    for attempt in (lambda: GLM(f"y ~ {terms}", "poisson"), lambda: expression.Expression.parse(terms)):
        with pytest.raises(J.FormulaError, match=named):
            attempt()


@pytest.fixture
def command(rows, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
    rows.to_csv("rows.csv", index=False)
    rows.replace({"area": {"C": "D"}}).to_csv("new.csv", index=False)
    rows.replace({"area": {"C": None}}).to_csv("gaps.csv", index=False)
    return lambda line: (main(shlex.split(line)), capsys.readouterr().err)


@pytest.mark.parametrize(
    "line",
    [
        "predict model.json new.csv --out out.csv",
        "predict plan.json new.csv --out out.csv",
        "fit gaps.csv 'claims ~ area' --family poisson",
        "fit rows.csv 'premium ~ area' --family poisson",
    ],
)
def test_the_flag_that_a_command_advises_ends_its_complaint(line, command, fit):
    fit.save("model.json")
    J.RatingPlan.from_fit(fit).save("plan.json")
    said = command(line)[1]
    assert not re.search(ARGUMENT, said)
    flag = re.search(r"--(unseen|missing|scale) \w+", said)[0]
    assert command(f"{line} {flag}") == (0, "")


def test_a_job_advises_only_keys_that_the_step_has(command, tmp_path):
    text = 'data = "rows.csv"\n[plans.a]\nbase_rate = 1\ntables.area = { A = 1, B = 2 }\n'
    (tmp_path / "job.toml").write_text(text + 'balance = 9\nexposure = "1"')
    code, said = command("run job.toml")
    assert code == 1 and "'C'" in said and "use unseen" not in said
    (tmp_path / "job.toml").write_text(text := text + '[prices.b]\nplan = "a"\n')
    key = re.search(r"unseen='\w+'", command("run job.toml")[1])[0]
    assert tomllib.loads(key) == {"unseen": "base"}
    (tmp_path / "job.toml").write_text(text + key)
    assert command("run job.toml")[0] == 0
