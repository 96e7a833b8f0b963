"""How a sweep's runs ended, and which belong together. The page and the terminal share this."""

from collections.abc import Iterable
from pathlib import PurePath
from typing import Any

from rayrank.report import text
from rayrank.scenario.grid import spell, spell_settings
from rayrank.scenario.keys import DATA_KEYS

Row = dict[str, Any]

_ENDINGS = {
    "time_limit": "time limit",
    "interrupted": "interrupted",
    "all_stopped": "all stopped",
}


def setting(value: Any) -> str:
    return text.visible(spell(value))


def with_brief_settings(rows: list[Row]) -> list[Row]:
    """For display: a file by its name, and tables by what tells them apart."""
    briefs = {}
    for key in {key for row in rows for key in row["settings"]}:
        values = {spell(value): value for value in (row["settings"].get(key) for row in rows)}
        brief = dict(zip(values, _briefly(key, list(values.values())), strict=True))
        is_clear = len(set(map(spell, brief.values()))) == len(values)
        briefs[key] = brief if is_clear else values
    return [
        row | {"settings": {key: briefs[key][spell(v)] for key, v in row["settings"].items()}}
        for row in rows
    ]


def _briefly(key: str, values: list[Any]) -> list[Any]:
    if key in DATA_KEYS:
        return [PurePath(value).name if isinstance(value, str) else value for value in values]
    tables = [table for value in values for table in _tables(value) or ()]

    def differences(table: dict[str, Any]) -> str:
        own = {k: v for k, v in table.items() if any(other.get(k) != v for other in tables)}
        return spell_settings(own or table)

    return [
        value if (held := _tables(value)) is None else "; ".join(map(differences, held)) or "none"
        for value in values
    ]


def _tables(value: Any) -> list[dict[str, Any]] | None:
    held = value if isinstance(value, list) else [value]
    return held if all(isinstance(table, dict) for table in held) else None


def by_settings(rows: Iterable[Row], keys: list[str]) -> dict[str, list[Row]]:
    """The rows that share their values of `keys`, under a label that spells those values."""
    lines: dict[str, list[Row]] = {}
    for row in rows:
        values = (setting(row["settings"].get(key)) for key in keys)
        label = ", ".join(
            f"{key}{': ' if ' = ' in value else ' = '}{value}"
            for key, value in zip(keys, values, strict=True)
        )
        lines.setdefault(label or "all runs", []).append(row)
    return lines


def fell_short(row: Row) -> bool:
    cut_off = row.get("stop_reason") in ("time_limit", "interrupted")
    return cut_off or bool(row.get("tol") and not row.get("converged"))


def outcome(row: Row) -> str:
    if row.get("error"):
        return "failed"
    if row.get("tol") and not fell_short(row):
        return "converged"
    if row.get("tol") and row.get("stop_reason") not in ("time_limit", "interrupted"):
        return "missed tolerance"
    return _ENDINGS.get(row.get("stop_reason", ""), "finished")


def counts(rows: list[Row], planned: int) -> str:
    """One sentence on how the runs ended."""
    done = [row for row in rows if not row.get("error")]
    short = sum(map(fell_short, done))
    converged = sum(outcome(row) == "converged" for row in done)
    kinds = {
        "converged": converged,
        "finished with no tolerance to meet": len(done) - converged - short,
        "did not converge": short,
        "failed": len(rows) - len(done),
        "not run yet": planned - len(rows),
    }
    return ", ".join(f"{count:,} {what}" for what, count in kinds.items() if count) + "."
