"""Finding the random effects in a formula's text, such as (1 | postcode) or (1 + x | tag | g)."""

from __future__ import annotations

import re
from typing import NamedTuple

from jaxglm.design.expression import NAME, TOKEN
from jaxglm.errors import FormulaError


class Bars(NamedTuple):
    """One bracket: the terms before its bars, any tag between them, and the groups after them."""

    effects: str
    tag: str | None
    groups: str
    correlated: bool


def without_bars(text: str) -> tuple[str, list[Bars]]:
    """Take out each bracket with a bar in it that is simply added to the terms."""
    tokens = list(TOKEN.finditer(text))
    found = []
    kept = ""
    position = depth = opening = 0
    bars: list[re.Match[str]] = []
    for index, token in enumerate(tokens):
        depth += {"(": 1, ")": -1}.get(token.group(), 0)
        if token.group() == "(" and depth == 1:
            opening = index
            bars = []
        elif token.group() == "|" and depth == 1:
            bars.append(token)
        elif token.group() == ")" and depth == 0 and bars:
            before = tokens[opening - 1].group() if opening else "+"
            after = tokens[index + 1].group() if index + 1 < len(tokens) else "+"
            if before == "+" and after in ("+", "-"):
                found.append(_split(text, tokens[opening], bars, token))
                kept += text[position : tokens[opening - 1].start()] if opening else "1"
                position = token.end()
    return kept + text[position:], found


def _split(text: str, opening: re.Match[str], bars: list[re.Match[str]], closing: re.Match[str]) -> Bars:
    effects = text[opening.end() : bars[0].start()].strip()
    between = text[bars[0].end() : bars[-1].start()].strip()
    groups = text[bars[-1].end() : closing.start()].strip()
    if not effects or not groups or len(bars) > 2 or (between and not re.fullmatch(rf"{NAME}|\d+", between)):
        raise FormulaError(
            f"Cannot read the random effect {text[opening.start() : closing.end()]!r}. Write it like "
            "(1 | postcode), (1 + x | g), (1 + x || g) or (1 | tag | g)."
        )
    return Bars(effects, between or None, groups, correlated=len(bars) == 1 or bool(between))
