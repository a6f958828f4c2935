"""The [plans.*] and [prices.*] tables of a job."""

from __future__ import annotations

import operator
from collections.abc import Collection, Mapping
from dataclasses import fields
from functools import reduce
from pathlib import Path
from typing import Any, cast

import pandas as pd

from jaxglm.cli.job_checks import check_keys
from jaxglm.cli.predict import plan_scorer, write_scored
from jaxglm.data.readers.files import Files
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import FormulaError, check_choice, suggest
from jaxglm.models.fit import Fit
from jaxglm.pricing.plans.plan import RatingPlan, plan_of
from jaxglm.pricing.prices.economics import Economics
from jaxglm.pricing.prices.optimize import optimize_prices
from jaxglm.pricing.prices.priced import PricedBook, assess_prices

FORMATS = ("json", "csv", "xlsx", "sql")
_AMOUNT = (str, int, float)
_PLAN_KEYS = {
    "data": (str, dict),
    "multiply": list,
    "add": list,
    "tables": dict,
    "rebase": (dict, bool),
    "round": int,
    "balance": _AMOUNT,
    "exposure": str,
    "export": list,
    "dialect": str,
}
_SEARCH_KEYS = {"lower": _AMOUNT, "upper": _AMOUNT, "objective": str, "decimals": int} | dict.fromkeys(
    ("min_volume", "max_loss_ratio", "min_profit", "volume_value"), float
)
_DEMAND_KEYS: dict[str, Any] = {
    "demand": str,
    "price": str,
    "proposed": _AMOUNT,
    "fixed_expenses": float,
    "loading": str,
}
_DEMAND_KEYS |= {field.name: _AMOUNT for field in fields(Economics)} | _SEARCH_KEYS
_PRICES_KEYS = {"data": (str, dict), "format": str, "plan": str, "unseen": str}

# The results of earlier steps, by name.
Made = Mapping[str, Fit | RatingPlan]


def plan_needs(settings: Any, known: Collection[str]) -> list[str]:
    """Check a plan's table, and list the models and earlier plans that it is made of."""
    check_keys(settings, _PLAN_KEYS)
    if ("multiply" in settings) == ("add" in settings):
        raise FormulaError(
            'A plan has one of multiply = ["frequency", "severity"] and add = ["damage", "injury"].'
        )
    if "balance" in settings and "exposure" not in settings:
        raise FormulaError('balance needs exposure. If each row is one unit, write exposure = "1".')
    for suffix in settings.get("export", ()):
        check_choice("export", suffix, FORMATS)
    if "dialect" in settings and "sql" not in settings.get("export", ()):
        raise FormulaError('dialect is that of the SQL, so it needs export = ["sql"].')
    # These are made only so that a bad dialect or table is refused now.
    RatingPlan(1.0).to_sql(dialect=settings.get("dialect"))
    RatingPlan(1.0, settings.get("tables", {}))
    parts = settings.get("multiply") or settings.get("add") or ()
    names = [part for part in parts if "add" in settings or not isinstance(part, (int, float))]
    if not names:
        raise FormulaError("The list must name a model or an earlier plan.")
    return _known(names, known)


def prices_needs(settings: Any, models: Collection[str], plans: Collection[str]) -> list[str]:
    """Check a table of prices, and list the models and plans that it uses."""
    check_keys(settings, _PRICES_KEYS | _DEMAND_KEYS)
    check_choice("format", settings.get("format", "csv"), ("csv", "csv.gz", "parquet"))
    if "demand" not in settings:
        check_keys(settings, _PRICES_KEYS, required=["plan"])
        return _known([settings["plan"]], plans)
    if "plan" in settings or ("proposed" in settings and settings.keys() & _SEARCH_KEYS):
        raise FormulaError(
            "With demand, give either proposed prices, or lower and upper limits to optimise within."
        )
    named = [settings[key] for key in ("cost", "proposed", "lower", "upper") if settings.get(key) in plans]
    return [*_known([settings["demand"]], models), *named]


def _known(names: list[Any], known: Collection[str]) -> list[str]:
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise FormulaError(f"There is no {name!r} to use here. {suggest(name, known)}")
    return names


def plan_outputs(name: str, settings: Mapping[str, Any]) -> list[str]:
    """The files of a plan. The JSON file comes first, and is always written: later steps read it."""
    return [f"{name}.{suffix}" for suffix in dict.fromkeys(["json", *settings.get("export", ["xlsx"])])]


def prices_outputs(name: str, settings: Mapping[str, Any]) -> list[str]:
    return [f"{name}.{settings.get('format', 'csv')}"]


def make_plan(name: str, settings: Mapping[str, Any], made: Made, files: Files) -> RatingPlan:
    def operand(item: Any) -> Any:
        found = made[item] if isinstance(item, str) else item
        return RatingPlan.from_fit(found, name=item) if isinstance(found, Fit) else found

    combine = operator.mul if "multiply" in settings else operator.add
    plan = reduce(combine, map(operand, settings.get("multiply") or settings["add"]))
    if "tables" in settings:
        plan = plan * RatingPlan(1.0, settings["tables"], name="tables")
    plan = plan_of(plan.tariff.renamed(name))
    if rebase := settings.get("rebase"):
        plan = plan.rebase(None if rebase is True else rebase)
    if "round" in settings:
        plan = plan.round(settings["round"])
    if "balance" in settings:
        plan = plan.balance(files, settings["balance"], exposure=settings["exposure"])
    return plan


def write_prices(
    settings: Mapping[str, Any], made: Made, files: Files, out: Path, placement: Placement
) -> pd.DataFrame | None:
    """Write the book with its new columns. With a demand model, give the totals."""
    unseen = settings.get("unseen", "error")
    source = files.remembering()
    if "demand" not in settings:
        names, score = plan_scorer(cast(RatingPlan, made[settings["plan"]]), files, unseen)
        write_scored(files, names, score, out, placement.limit)
        return None
    arguments: dict[str, Any] = {
        key: made.get(value, value) if key in ("demand", "cost", "proposed", "lower", "upper") else value
        for key, value in settings.items()
        if key in _DEMAND_KEYS
    }
    plans = [
        value
        for key, value in settings.items()
        if key in ("cost", "proposed", "lower", "upper") and value in made
    ]
    if ambiguous := [name for name in plans if name in files.names]:
        raise FormulaError(f"{ambiguous[0]!r} is both a plan and a column of the book. Rename the plan.")
    loadings = {key: arguments.pop(key) for key in ("fixed_expenses", "loading") if key in arguments}
    priced: PricedBook
    if settings.keys() & _SEARCH_KEYS:
        priced = optimize_prices(source, unseen=unseen, devices=placement.actual, **arguments)
    else:
        priced = assess_prices(source, unseen=unseen, **arguments)
    components = priced.components(**loadings).drop(columns=["price", "risk_premium", "direct_expenses"])
    quotes = priced.quotes.join(components).add_prefix("quote_")
    write_scored(
        files, [], lambda rows: dict(quotes.loc[rows.read([]).frame.index].items()), out, placement.limit
    )
    return priced.table()
