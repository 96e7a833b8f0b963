"""How a sweep's runs ended, and which belong together. The page and the terminal share this."""

from collections.abc import Iterable
from typing import Any

from rayrank.experiment.sweep_grid import spell
from rayrank.report import text

Row = dict[str, Any]

_ENDINGS = {
    "time_limit": "time limit",
    "interrupted": "interrupted",
    "all_stopped": "all stopped",
}


def setting(value: Any) -> str:
    return text.visible(spell(value))


def by_settings(rows: Iterable[Row], keys: list[str]) -> dict[str, list[Row]]:
    """The rows that share their values of `keys`, under a label that spells those values."""
    lines: dict[str, list[Row]] = {}
    for row in rows:
        label = ", ".join(f"{key} = {setting(row['settings'].get(key))}" for key in keys)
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
