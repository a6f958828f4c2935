"""The [plans.*] tables of a job."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

from jaxglm.cli.job_checks import check_keys, check_known, check_notes
from jaxglm.cli.job_components import Settings, multiplied, steps_in
from jaxglm.data.source import Source
from jaxglm.errors import FormulaError, check_choice
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.balancing import held_parts
from jaxglm.pricing.plans.components import component_name
from jaxglm.pricing.plans.perils import perils_of
from jaxglm.pricing.plans.plan import RatingPlan
from jaxglm.pricing.plans.tabulation import check_tolerance

FORMATS = ("json", "csv", "xlsx", "sql")
IMPACT_ENDING = "-impact.csv"
SQL_KEYS = ("dialect", "form")


@dataclass(frozen=True)
class _Inputs:
    """What a change may use besides its own key. `earlier` gives another step's plan."""

    settings: Settings
    earlier: Callable[[str], RatingPlan]
    book: Source | None

    @property
    def exposure(self) -> str | None:
        return self.settings.get("exposure")

    def plan(self, name: str | None) -> RatingPlan | None:
        return self.earlier(name) if name else None


def _listed(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


def _when(plan: RatingPlan, conditions: Any, inputs: _Inputs) -> RatingPlan:
    return reduce(RatingPlan.when, _listed(conditions), plan)


def _without(plan: RatingPlan, columns: Any, inputs: _Inputs) -> RatingPlan:
    for column in _listed(columns):
        plan = plan.without(column, inputs.book, exposure=inputs.exposure)
    return plan


def _loaded(plan: RatingPlan, loadings: dict[str, float], inputs: _Inputs) -> RatingPlan:
    for reason, factor in loadings.items():
        plan = plan.loaded(factor, reason)
    return plan


def _tabulate(plan: RatingPlan, given: dict[str, Any], inputs: _Inputs) -> RatingPlan:
    arguments: dict[str, Any] = given | {"like": inputs.plan(given.get("like"))}
    return plan.tabulate(inputs.book, exposure=inputs.exposure, **arguments)


def _rebase(plan: RatingPlan, levels: Any, inputs: _Inputs) -> RatingPlan:
    return plan.rebase(None if levels is True else levels) if levels else plan


def _adjust(plan: RatingPlan, relativities: Any, inputs: _Inputs) -> RatingPlan:
    return plan.adjust(relativities, book=inputs.book, exposure=inputs.exposure)


def _limit(plan: RatingPlan, given: dict[str, Any], inputs: _Inputs) -> RatingPlan:
    today = inputs.plan(given.get("against") or inputs.settings.get("against"))
    limits: dict[str, Any] = given | {"against": today}
    # Before a balance, the limits' effect would be of a base rate that is about to change.
    book = None if "balance" in inputs.settings else inputs.book
    return plan.limit(**limits, book=book, exposure=inputs.exposure)


def _balance(plan: RatingPlan, given: dict[str, Any], inputs: _Inputs) -> RatingPlan:
    total = inputs.plan(given.get("plan")) or given.get("total")
    if "change" in given:
        rows, today = Book.of(inputs.book), inputs.plan(today_of(inputs.settings))
        total = (1 + given["change"]) * rows.total("against", today, rows.exposure(inputs.exposure))
    return plan.balance(inputs.book, total, exposure=inputs.exposure, hold=given.get("hold"))


class _Change(NamedTuple):
    """A key that changes a plan: the `kinds` of value that it takes, and how it is made.

    If it takes a table of `arguments`, any other value is the first of those. One that `needs_no_data` is
    tried on a dummy plan, so that a bad value is refused early.
    """

    kinds: Any
    make: Callable[[RatingPlan, Any, _Inputs], RatingPlan]
    arguments: Mapping[str, Any] | None = None
    needs_no_data: bool = False


_ROUND = {"decimals": int, "base_digits": int, "rate_decimals": int}
_LIMIT = {"against": str, "cap": float, "collar": float, "minimum": float}
_TOTALS = {"total": (str, int, float), "change": float, "plan": str}
# In the order in which they are made. A condition comes first, as rows that fail it may lack other values.
CHANGES = {
    "when": _Change((str, list), _when, needs_no_data=True),
    "at": _Change(dict, lambda plan, values, _: plan.at(values)),
    "without": _Change((str, list), _without),
    "loaded": _Change(dict, _loaded, needs_no_data=True),
    "tabulate": _Change((bool, float, dict), _tabulate, {"tolerance": float, "edges": dict, "like": str}),
    "rebase": _Change((dict, bool), _rebase),
    "adjust": _Change(dict, _adjust),
    "round": _Change((int, dict), lambda plan, given, _: plan.round(**given), _ROUND, needs_no_data=True),
    "limit": _Change(dict, _limit, _LIMIT, needs_no_data=True),
    "balance": _Change((str, int, float, dict), _balance, _TOTALS | {"hold": list}),
}
_SOURCES = {"multiply": list, "add": list, "read": str, "column": str, "base_rate": float}
_KEYS = _SOURCES | {key: change.kinds for key, change in CHANGES.items()}
_KEYS |= dict.fromkeys(SQL_KEYS, str) | {
    "data": (str, dict),
    "filter": (str, list),
    "exposure": str,
    "replicate": str,
    "tables": dict,
    "against": str,
    "actual": (str, dict),
    "rebalance": bool,
    "notes": (str, list),
    "report": bool,
    "export": list,
}


def plan_settings(table: Any, default_exposure: str | None) -> dict[str, Any]:
    """Check a plan's table, and give it with the arguments of each change written out."""
    check_keys(table, _KEYS)
    if len(table.keys() & _SOURCES) != 1:
        raise FormulaError(
            'A plan has one of multiply = ["frequency", "severity"], add = ["damage", "injury"], read = '
            '"tariff.xlsx", column = "premium" and base_rate = 200.'
        )
    settings = ({"exposure": default_exposure} if default_exposure else {}) | table
    if settings.get("tabulate") is False:
        del settings["tabulate"]
    for key, change in CHANGES.items():
        if key in settings and change.arguments:
            if not isinstance(given := settings[key], dict):
                settings[key] = {} if given is True else {next(iter(change.arguments)): given}
            check_keys(settings[key], change.arguments)
    _check_outputs(settings)
    _check_changes(settings)
    return settings


def _check_outputs(settings: Settings) -> None:
    needs_exposure = settings.keys() & {"without", "balance", "actual"} or has_report(settings)
    if (needs_exposure or today_of(settings)) and not settings.get("exposure"):
        raise FormulaError(
            "A balance, an average, an impact or a report needs exposure. If each row is one unit, write "
            'exposure = "1".'
        )
    for suffix in settings.get("export", ()):
        check_choice("export", suffix, FORMATS)
    sql = {key: settings[key] for key in SQL_KEYS if key in settings}
    if sql and "sql" not in settings.get("export", ()):
        raise FormulaError(f'{next(iter(sql))} is that of the SQL, so it needs export = ["sql"].')
    RatingPlan(1.0).to_sql(**sql)
    check_notes(settings, has_report(settings))


def _check_changes(settings: Settings) -> None:
    dummy = RatingPlan(settings.get("base_rate", 1.0), settings.get("tables", {}))
    for key, change in CHANGES.items():
        if key in settings and change.needs_no_data:
            change.make(dummy, settings[key], _Inputs(settings, lambda name: dummy, None))
    at = settings.get("at")
    if at is not None and (not at or any(isinstance(value, (list, dict)) for value in at.values())):
        raise FormulaError("at takes one value for each column, as in at = { year = 2025 }.")
    if not all(isinstance(column, str) for column in _listed(settings.get("without", ""))):
        raise FormulaError('without takes a column or a list of them, as in without = "sex".')
    check_tolerance(settings.get("tabulate", {}).get("tolerance", 0.01))
    balance = settings.get("balance", {})
    if "balance" in settings and len(balance.keys() & _TOTALS) != 1:
        raise FormulaError('A balance has one of total = "loss / 0.7", change = 0.05 and plan = "NAME".')
    if "change" in balance and not today_of(settings):
        raise FormulaError("A balance with a change needs against, the plan that has today's rates.")
    if not -1 < balance.get("change", 0) < 1:
        raise FormulaError(f"The change is {balance['change']}. It is a share: for +5%, write 0.05.")


def plan_needs(settings: Settings, known: Collection[str]) -> list[str]:
    """The models and earlier plans that a plan uses."""
    if settings.keys() & {"multiply", "add"} and not steps_in(settings):
        raise FormulaError("The list must name a model or an earlier plan.")
    named = [("limit", "against"), ("tabulate", "like"), ("balance", "plan")]
    others = [settings.get("against"), *(settings.get(key, {}).get(argument) for key, argument in named)]
    for name in filter(None, others):
        if name not in known and Path(name).suffix[1:] in FORMATS:
            raise FormulaError(f"{name!r} is no step. Make it an earlier plan, with read = {name!r}.")
    return check_known([*filter(None, others), *steps_in(settings)], known)


def check_components(settings: Settings, names: list[str]) -> None:
    """Check that `hold` and `actual` name components that the plan is to have."""
    dummy = reduce(operator.add, (RatingPlan(1.0, name=name) for name in names)).tariff
    hold = settings.get("balance", {}).get("hold", ())
    # How many parts a component has is not known yet.
    held_parts(dummy, [name for name in hold if not isinstance(name, str) or name == component_name(name)])
    perils_of(dummy, settings.get("actual") or None)


def today_of(settings: Settings) -> str | None:
    """The name of the step that the plan is set against, if any."""
    return settings.get("against") or settings.get("limit", {}).get("against")


def has_report(settings: Settings) -> bool:
    return settings.get("report", bool(today_of(settings) or settings.keys() & {"actual", "notes"}))


def adds_up_rows(settings: Settings) -> bool:
    """Whether the plan or its files depend on how many times each row counts."""
    has_changes = settings.keys() & {"without", "tabulate", "adjust", "limit", "balance"}
    return bool(has_changes or has_report(settings) or today_of(settings))


def plan_outputs(name: str, settings: Settings) -> list[str]:
    """The files of a plan. The JSON file comes first, and is always written: later steps read it."""
    # Today's rates are an input, and are exported only on request.
    is_given = settings.keys() & {"column", "base_rate"}
    suffixes = ["json", *settings.get("export", [] if is_given else ["xlsx"])]
    outputs = [f"{name}.{suffix}" for suffix in dict.fromkeys(suffixes)]
    if today_of(settings):
        outputs.append(name + IMPACT_ENDING)
    if has_report(settings):
        outputs.append(f"{name}.html")
    return outputs


def make_plan(
    name: str,
    settings: Settings,
    earlier: Callable[[str], RatingPlan],
    book: Source,
    file: Path | None,
    former_parts: Callable[[], list[str]],
) -> RatingPlan:
    """Carry out a plan's table. `earlier` gives another step's plan, and `file` is the one to `read`."""
    operands = _operands(name, settings, earlier, file)
    if "tables" in settings and "base_rate" not in settings:
        operands.append(RatingPlan(1.0, settings["tables"], name="tables"))
    plan = multiplied(name, operands)
    if len(plan.tariff.parts) > 1:
        settings = _with_present_names(settings, former_parts(), list(plan.tariff.parts))
    for key, change in CHANGES.items():
        if key in settings:
            plan = change.make(plan, settings[key], _Inputs(settings, earlier, book))
    return plan


def _operands(
    name: str, settings: Settings, earlier: Callable[[str], RatingPlan], file: Path | None
) -> list[Any]:
    """The plans and numbers whose product a plan starts from."""
    if file is not None:
        return [RatingPlan.load(file)]
    if "column" in settings:
        return [RatingPlan.from_column(settings["column"])]
    if "base_rate" in settings:
        return [RatingPlan(settings["base_rate"], settings.get("tables", {}), name=name)]
    if "add" in settings:
        return [reduce(operator.add, map(earlier, settings["add"]))]
    return [earlier(item) if isinstance(item, str) else item for item in settings["multiply"]]


def _with_present_names(settings: Settings, former: list[str], present: list[str]) -> Settings:
    """The settings, with any table that is named as in an earlier release under the name that it has now."""
    if len(former) != len(present):
        return settings
    parts = {old: new for old, new in zip(former, present, strict=True) if old not in present}

    def title(key: str) -> str:
        part, colon, table = key.partition(": ")
        return parts.get(part, part) + colon + table if colon else key

    keys = [key for key in ("rebase", "adjust") if isinstance(settings.get(key), dict)]
    return {**settings, **{key: {title(x): value for x, value in settings[key].items()} for key in keys}}
