"""What `sweep` shows while it works, and at the end."""

from collections.abc import Callable
from statistics import median_high
from typing import Any

from rayrank.cli.interrupts import Interrupts
from rayrank.cli.terminal import FAILED, NOT_CONVERGED, Update, note, safe
from rayrank.experiment.sweep import Row, SweepObserver
from rayrank.experiment.sweep_plan import SweepPlan
from rayrank.graph.graph import counted
from rayrank.report import text
from rayrank.report.sweep_rows import by_settings, counts, outcome, with_brief_settings
from rayrank.scenario.grid import spell

# A field of the summary, its heading and how it is written.
_COLUMNS: tuple[tuple[str, str, Callable[[Any], str]], ...] = (
    ("error_l1", "error", lambda error: f"{error:.2g}"),
    ("error_bound", "bound", text.bound),
    ("spread", "spread", lambda spread: f"{spread:.2g}"),
    ("sum", "sum", lambda total: f"{total:.3f}"),
    ("steps", "steps", text.number),
    ("time_ms", "time ms", lambda time_ms: f"{time_ms:,.0f}"),
    ("sent", "messages", text.number),
    ("values", "values", text.number),
)


class TerminalObserver(SweepObserver):
    def __init__(self, update: Update) -> None:
        self.interrupts = Interrupts()
        self._update = update
        update("Starting Ray")

    def note(self, text: str) -> None:
        note(text)

    def watch(self, ended: int, total: int) -> bool:
        self.interrupts.has_results = True
        self._update(f"{ended:,} of {counted(total, 'run')}", ended, total)
        return self.interrupts.requested


def describe(plan: SweepPlan, rows: list[Row]) -> str:
    return f"{counted(len(plan.points), 'run')}: {counts(rows, len(plan.points))}"


def exit_status(plan: SweepPlan, rows: list[Row]) -> int:
    """As for `run`, a default tolerance counts only where no number of steps was given."""
    if any("error" in row for row in rows):
        return FAILED
    had_goal = {p.run for p in plan.points if p.scenario.tol or p.scenario.steps is None}
    missed = (row["run"] for row in rows if row["tol"] is not None and not row["converged"])
    return NOT_CONVERGED if had_goal.intersection(missed) else 0


def print_medians(rows: list[Row]) -> None:
    """A line for the runs that differ only in their seed, or for each if nothing else varies."""
    if not rows:
        return
    keys = [key for key in rows[0]["settings"] if key != "seed"] or ["seed"]
    flat = [row | row.get("messages", {}) for row in with_brief_settings(rows)]
    columns = [c for c in _COLUMNS if any(row.get(c[0]) is not None for row in flat)]
    lines = [[*keys, *(heading for _, heading, _ in columns), "outcome"]]
    for runs in by_settings(flat, keys).values():
        line = [spell(runs[0]["settings"][key]) for key in keys]
        for name, _, write in columns:
            known = [run[name] for run in runs if run.get(name) is not None]
            line.append(write(median_high(known)) if known else "-")
        endings = [outcome(run) for run in runs]
        tally = [f"{endings.count(ending)} {ending}" for ending in dict.fromkeys(endings)]
        lines.append([*line, ", ".join(tally) if len(runs) > 1 else endings[0]])
    if len(lines) <= len(rows):
        note("Each figure is the median over the seeds.")
    lines = [list(map(safe, line)) for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for *cells, last in lines:
        left = map(str.ljust, cells[: len(keys)], widths)
        print(*left, *map(str.rjust, cells[len(keys) :], widths[len(keys) :]), last, sep="  ")
