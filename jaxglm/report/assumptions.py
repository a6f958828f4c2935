"""The assumptions in a plan's history, in few words."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import groupby

# These steps start a plan, and the next only put plans together or restate them. Any other is an assumption,
# so that one of a new kind is listed, and not lost.
_SOURCE = re.compile(r".*: (.* fit of .* rows|given tables|the rates in the book)$")
_RESTATING = re.compile(r"(added:|multiplied:|rebased at|tabulated|rounded to|read from(?!.*, with edits$))")
_NAMING = re.compile(r"named (?P<new>.*): it was (?P<old>.*)")
# What a step did to a book at the time, which the report measures anew.
_EFFECT = re.compile(r"; on [\d,]+ rows?, rates change.*|: the (cap|collar|minimum) holds[^;]*")
_WITH_SUBJECT = (
    re.compile(r"(?P<words>.*): applies to (?P<subject>[^;]*)"),
    re.compile(r"(?P<subject>.*?): (?P<words>(charged only|loaded by|held|averaged over|times) .*)"),
)


def assumptions_in(history: Sequence[str]) -> list[str]:
    """The steps that set the level or shape of the rates by choice. A run on one component is one line."""
    found: list[tuple[str, str]] = []
    since_source = 0
    for step in history:
        if _SOURCE.match(step):
            since_source = len(found)
        elif naming := _NAMING.match(step):
            found[since_source:] = [
                (naming["new"] if subject == naming["old"] else subject, words)
                for subject, words in found[since_source:]
            ]
        elif not _RESTATING.match(step):
            step = _EFFECT.sub("", step)
            parts = next(filter(None, (pattern.match(step) for pattern in _WITH_SUBJECT)), None)
            found.append((parts["subject"], parts["words"]) if parts else ("", step))
    lines = []
    for subject, run in groupby(found, key=lambda pair: pair[0]):
        texts = [words for _, words in run]
        lines += [f"{subject}: {'; '.join(texts)}"] if subject else texts
    return lines
