"""Numbers as people write them: either decimal mark, grouped thousands, currency and percent signs."""

from __future__ import annotations

from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

POINT = "."
COMMA = ","
_UNIT = (
    r"[$€£¥₹₽₺₩]|(?:R|US|A|C|NZ|HK)\$|[kK]r\.?|zł|Kč|Ft|EUR|USD|GBP|CHF|SEK|NOK|DKK|PLN|CZK|AUD|CAD|JPY|ZAR"
)
_SPACED = r"[1-9]\d{0,2}(?:[ '’]\d{3})+"
_BODIES = {
    POINT: rf"(?:\d+|{_SPACED}|[1-9]\d{{0,2}}(?:,\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})(?:\.\d*)?|\.\d+",
    COMMA: rf"(?:\d+|{_SPACED}|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d+)?|,\d+",
}
_PATTERNS = {
    mark: rf"^(?P<open>\()?(?P<sign>[-+]?) ?(?P<before>{_UNIT})? ?(?P<inner>-?)(?P<body>{body})"
    rf"(?P<exponent>[eE][-+]?\d{{1,3}})? ?(?P<after>{_UNIT}|%)?(?P<minus>-?)(?P<close>\))?$"
    for mark, body in _BODIES.items()
}


Column: TypeAlias = pa.Array | pa.ChunkedArray


def _parts(texts: Column, mark: str) -> Column:
    """Split each text into the named groups of the pattern, with null where it is no amount."""
    texts = pc.utf8_trim_whitespace(texts)
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        texts = pc.replace_substring(pc.utf8_normalize(texts, "NFKC"), "−", "-")
        texts = pc.replace_substring(texts, "c\u030c", "č")
    return pc.extract_regex(texts, _PATTERNS[mark])


def _has(parts: Column, name: str) -> Column:
    return pc.not_equal(pc.struct_field(parts, name), "")


def amounts_or_null(texts: Column, mark: str) -> Column:
    """Read each text as a number with this decimal mark, with null where it is none."""
    parts = _parts(texts, mark)
    digits = pc.replace_substring_regex(pc.struct_field(parts, "body"), rf"[^\d{mark}]", "")
    is_percent = pc.equal(pc.struct_field(parts, "after"), "%")
    # Through the exponent, so that 12.3% is the very float that 0.123 is.
    exponent = pc.if_else(is_percent, "e-2", pc.struct_field(parts, "exponent"))
    digits = pc.replace_substring(digits, mark, ".")
    values = pc.binary_join_element_wise(digits, exponent, "").cast(pa.float64())
    negative = pc.equal(pc.struct_field(parts, "sign"), "-")
    for name in ("open", "inner", "minus"):
        negative = pc.or_(negative, _has(parts, name))
    malformed = pc.or_(
        pc.xor(_has(parts, "open"), _has(parts, "close")), pc.and_(is_percent, _has(parts, "exponent"))
    )
    return pc.if_else(malformed, None, pc.if_else(negative, pc.negate(values), values))


def units_of(texts: Column, mark: str) -> frozenset[str]:
    """The signs beside amounts other than 0, with "" where one has none."""
    parts = _parts(texts, mark)
    units = pc.binary_join_element_wise(pc.struct_field(parts, "before"), pc.struct_field(parts, "after"), "")
    units = units.filter(pc.match_substring_regex(pc.struct_field(parts, "body"), "[1-9]"))
    return frozenset(pc.unique(units).drop_null().to_pylist())
