"""Numbers and users' labels as a reader should see them."""

import json
import math
import re
from typing import Any

from rayrank.graph.ranking import format_bound

MISSING = "–"

# Control characters, overrides of the writing direction, and what XML or UTF-8 cannot hold.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def visible(text: object) -> str:
    """The text with each unprintable character spelled as an escape."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def short(text: object, length: int) -> str:
    """At most `length` characters. The middle goes, since URLs differ at their ends."""
    whole = visible(text)
    head = (length - 1) // 3
    return whole if len(whole) <= length else f"{whole[:head]}…{whole[head + 1 - length :]}"


def number(value: Any, digits: int = 3) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return MISSING
    if isinstance(value, int):
        return f"{value:,}"
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    if value and abs(value) < 1e-3:
        return re.sub(r"\.?0*e-0?", "e-", f"{value:.{digits - 1}e}")
    return f"{value:.{digits}g}"


def value(estimate: float | list[float]) -> str:
    """A page's value, which may be a vector."""
    if not isinstance(estimate, list):
        return f"{estimate:.6g}"
    parts = [number(part, 4) for part in estimate[:4]] + ["…"] * (len(estimate) > 4)
    return f"({', '.join(parts)})"


def bound(value: float | None) -> str:
    """An upper bound, rounded up so that it stays one."""
    return MISSING if value is None else format_bound(value).replace("e-0", "e-")


def duration(time_ms: float | None) -> str:
    if time_ms is None:
        return MISSING
    return f"{number(time_ms, 4)} ms" if time_ms < 1000 else f"{number(time_ms / 1000, 4)} s"


def size(amount: float) -> str:
    power = min(int(math.log10(max(amount, 1))) // 3, 4)
    return f"{number(amount / 1000**power)} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def setting(value: Any) -> str:
    """A scenario's value, much as its file spells it."""
    return visible(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
