"""The assumptions in a plan's history, in few words."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import groupby

# These steps start a plan, and the next only put plans together or restate them. Any other is an assumption,
# so that one of a new kind is listed, and not lost.
_SOURCE = re.compile(r"(?P<name>.*?): (.* fit of .* rows|given tables|the rates in the book)$")
_JOINING = re.compile(r"(?P<verb>added|multiplied): (?P<left>.*), and (?P<right>[^;]*)")
_RESTATING = re.compile(r"(rebased at|tabulated|rounded to|read from(?!.*, with edits$))")
_NAMING = re.compile(r"named (?P<new>.*): it was (?P<old>.*)")
# What a step did to a book at the time, which the report measures anew.
_EFFECT = re.compile(
    r"; on [\d,]+ rows?, rates change.*|(: the (cap|collar|minimum) holds|; the rounded rates add up)[^;]*"
)
_LOADING = re.compile(r"loaded by (?P<factor>[\d.e+-]+) for (?P<reason>.*)")
# Words that only the full history needs: a long aside, and how a step works.
_DETAIL = re.compile(
    r" \([^()]{36,}\)$|(?<=^loaded for large claims),.*"
    r"| for every policy$|, and 0 elsewhere$|, with halves going up$"
)
_LONG_DECIMAL = re.compile(r"(?<![\w.,])\d{1,4}\.\d{6,}(?![\w.])")
_WITH_SUBJECT = (
    re.compile(r"(?P<words>.*): applies to (?P<subject>[^;]*)"),
    re.compile(r"(?P<subject>.*?): (?P<words>(charged only|loaded by|held|averaged over|times) .*)"),
)


def assumptions_in(history: Sequence[str]) -> list[str]:
    """The steps that set the level or shape of the rates by choice. A run on one component is one line."""
    found: list[tuple[str, str]] = []
    since_source = 0
    # A step that names no component acts on the plan that was last started or joined.
    current = ""
    last_join = max((place for place, step in enumerate(history) if _JOINING.match(step)), default=-1)
    for place, step in enumerate(history):
        if source := _SOURCE.match(step):
            since_source, current = len(found), source["name"]
        elif joined := _JOINING.match(step):
            current = f"{joined['left']} {'+' if joined['verb'] == 'added' else 'x'} {joined['right']}"
        elif naming := _NAMING.match(step):
            current = naming["new"]
            found[since_source:] = [
                (naming["new"] if subject == naming["old"] else subject, words)
                for subject, words in found[since_source:]
            ]
        elif not _RESTATING.match(step):
            step = _EFFECT.sub("", step)
            parts = next(filter(None, (pattern.match(step) for pattern in _WITH_SUBJECT)), None)
            subject = parts["subject"] if parts else current if place < last_join else ""
            found.append((subject, parts["words"].removeprefix(f"{subject}: ") if parts else step))
    lines = []
    for subject, run in groupby(found, key=lambda pair: pair[0]):
        texts = [_shortened(words) for _, words in run]
        lines += [f"{subject}: {'; '.join(texts)}"] if subject else texts
    return lines


def _shortened(words: str) -> str:
    words = _LONG_DECIMAL.sub(lambda number: f"{float(number[0]):.5g}", _DETAIL.sub("", words))
    loading = _LOADING.match(words)
    return f"{loading['reason']} × {loading['factor']}" if loading else words
