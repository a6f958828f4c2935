"""The levels of a grouping factor: what each is charged, with its limits and its credibility."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxglm.analysis.grouping import for_plot
from jaxglm.analysis.refit import check_fit
from jaxglm.errors import FormulaError, quoted, suggest
from jaxglm.models.fit import Fit
from jaxglm.results.level_effects import LevelEffects
from jaxglm.results.result import Result
from jaxglm.results.table import quantile
from jaxglm.spec.lookup import key_parts, spellings


def random_effect_names(result: Result) -> dict[str, tuple[LevelEffects, int]]:
    """Each random effect under a name that `relativities` takes, with its place in its grouping."""
    names = {}
    for levels in result.random:
        for place, effect in enumerate(levels.grouping.effects):
            written = "1" if effect.is_intercept else effect.name
            names[f"{result.spec.qualifier(effect.predictor)}{written}|{levels.grouping.name}"] = (
                levels,
                place,
            )
    return names


def _effects_named(result: Result, key: str) -> dict[str, tuple[LevelEffects, int]]:
    """The effects that a key fits: "g" all of a grouping's, "phi.g" those in one predictor, and "x|g" one."""
    found = {}
    for name, (levels, place) in random_effect_names(result).items():
        effect = levels.grouping.effects[place]
        qualifier = result.spec.qualifier(effect.predictor)
        for text in dict.fromkeys([key, key.removeprefix(qualifier)]):
            written, _, group = text.rpartition("|")
            parts = set(key_parts(group))
            factors = levels.grouping.factors
            is_grouping = len(parts) == len(factors) and all(spellings(factor) & parts for factor in factors)
            ways = ("", "1", "Intercept") if effect.is_intercept else ("", "".join(effect.name.split()))
            if is_grouping and "".join(written.split()) in ways:
                found[name] = levels, place
    return found


def find_random_effect(result: Result, key: str) -> tuple[LevelEffects, int] | None:
    """The effect that "postcode", "x|g" or "phi.g" names. A grouping alone stands for its first effect."""
    found = [
        (name, levels.grouping.effects[place], levels, place)
        for name, (levels, place) in _effects_named(result, key).items()
    ]
    found = [match for match in found if not result.spec.prefix(match[1].predictor)] or found
    if len({effect.predictor for _, effect, _, _ in found}) > 1:
        choices = quoted(name for name, _, _, _ in found)
        raise FormulaError(
            f"relativities names {key!r}, which is in several predictors. Write one of {choices}."
        )
    found.sort(key=lambda match: not match[1].is_intercept)
    return found[0][2:] if found else None


def random_effects(fit: Fit, grouping: str) -> pd.DataFrame:
    """Tabulate what each level of a grouping factor adds to the linear predictor, given its experience.

    Args:
        fit: A fitted model with random effects.
        grouping: The grouping factor, such as "postcode" or "make:model". "x | g" picks one of its effects,
            "1 | g" the intercept, and "phi.g" those in one predictor.

    Returns:
        A row for each level, with the `mode`, `mean` and `sd` of the effect's posterior distribution. The
        other estimates are taken as known. If there are several effects, each of those three has a column for
        each effect, as in `table["mode"]["Intercept"]`.
    """
    check_fit(fit, "random_effects")
    result = fit.result
    if not result.random:
        raise FormulaError("The model has no random effects. Write one in its formula, as in (1 | postcode).")
    found = _effects_named(result, str(grouping))
    if len({levels for levels, _ in found.values()}) != 1:
        known = [*(levels.grouping.name for levels in result.random), *random_effect_names(result)]
        raise FormulaError(
            f"random_effects names {grouping!r}, which is not one grouping factor of the model, or one of "
            f"its effects. {suggest(grouping, known)}"
        )
    tables = {}
    for levels, place in found.values():
        effect = levels.grouping.effects[place]
        columns = {
            "mode": levels.modes[:, place],
            "mean": levels.means[:, place],
            "sd": np.sqrt(levels.covariances[:, place, place].clip(0)),
        }
        index = pd.Index(levels.grouping.levels, name=levels.grouping.name)
        tables[result.spec.prefix(effect.predictor) + effect.name] = table = pd.DataFrame(columns, index)
    if len(tables) == 1:
        return table
    return pd.DataFrame({(column, name): each[column] for column in table for name, each in tables.items()})


def credibility_table(result: Result, levels: LevelEffects, place: int, level: float) -> pd.DataFrame:
    """Tabulate one random effect by level.

    Under the log link, an intercept is shown as the level's premium over that of a new level.
    """
    grouping = levels.grouping
    effect = grouping.effects[place]
    spec = result.spec
    estimates = result.estimates.values
    mean = levels.means[:, place]
    reach = quantile(level) * np.sqrt(levels.covariances[:, place, place].clip(0))
    is_log = spec.is_log(effect.predictor)
    value = mean
    average = 0.0
    if effect.is_intercept and spec.is_rate(effect.predictor):
        value = levels.log_premiums(place, result.random)
        average = levels.prior(estimates)[place, place] / 2
    back = np.exp if is_log else np.asarray
    with np.errstate(over="ignore"):
        columns = {
            "exposure": levels.exposure,
            "relativity" if is_log else "effect": back(value - average),
            "lower": back(mean - reach - average),
            "upper": back(mean + reach - average),
            "credibility": levels.credibility(estimates)[:, place],
        }
    title = spec.prefix(effect.predictor) + grouping.name
    slopes = [
        other.name
        for other in grouping.effects
        if other.predictor == effect.predictor and not other.is_intercept
    ]
    if not effect.is_intercept:
        title += f": what each level adds to the slope on {effect.name}"
    elif slopes:
        title += f", where {' and '.join(slopes)} is 0"
    table = pd.DataFrame(columns, pd.Index(grouping.levels, name=grouping.name))
    return for_plot(
        table, "credibility", title, measure="odds ratio" if spec.is_odds(effect.predictor) else None
    )
