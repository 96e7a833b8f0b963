"""The report of a sweep."""

import math
from pathlib import Path
from typing import Any

import pyarrow as pa

from rayrank.errors import InputError
from rayrank.graph.graph import counted
from rayrank.report import text
from rayrank.report.page import Verdict, render
from rayrank.report.sweep_charts import MAX_LINES, curve_charts, measure_of, outcome_charts
from rayrank.report.sweep_rows import (
    Row,
    by_settings,
    counts,
    fell_short,
    outcome,
    setting,
    with_brief_settings,
)
from rayrank.results import store

MAX_PANELS = 6

# A field of the summary, its heading and how it is written.
_COLUMNS = (
    ("error_l1", "True L1 error", text.number),
    ("error_bound", "Bound", text.bound),
    ("spread", "Spread", text.number),
    ("sum", "Sum", lambda total: text.MISSING if total is None else f"{total:.3f}"),
    ("steps", "Steps", text.number),
    ("time_ms", "Time", text.duration),
    ("sent", "Messages", text.number),
    ("lost", "Lost", text.number),
    ("values", "Values", text.number),
    ("restarts", "Restarts", text.number),
)


def sweep_files(directory: Path) -> dict[str, bytes]:
    scenario, rows = store.load_sweep(directory)
    rows = with_brief_settings(rows)
    done = [row for row in rows if not row.get("error")]
    keys = list(dict.fromkeys(key for row in rows for key in row["settings"]))
    varied = [key for key in keys if key != "seed" and len(by_settings(done, [key])) > 1]
    # The x axis goes to a number where there is one, and then to the setting with most values.
    varied.sort(key=lambda key: (_is_numeric(done, key), len(by_settings(done, [key]))))
    notes: list[str] = []
    outcomes: tuple[list[Any], list[Any]] = [], []
    if done and keys:
        outcomes = outcome_charts(done, (varied or keys)[-1], varied[:-1])
        if (lines := len(by_settings(done, varied[:-1]))) > MAX_LINES:
            notes.append(f"The outcome charts show the first {MAX_LINES} of {lines} lines.")
    page = render(
        "sweep",
        scenario,
        verdict=verdict(scenario, rows),
        keys=keys,
        outcomes=outcomes,
        panels=_panels(directory, done, varied, notes),
        notes=notes,
        failed=[(row, *by_settings([row], keys)) for row in rows if row.get("error")],
        **_table(done, keys),
    )
    return {store.REPORT: page}


def verdict(scenario: dict[str, Any], rows: list[Row]) -> Verdict:
    planned = max(math.prod(map(len, (scenario.get("sweep") or {}).values())), len(rows))
    done = [row for row in rows if not row.get("error")]
    short = sum(map(fell_short, done))
    detail = counts(rows, planned)
    runs = counted(planned, "run")
    if len(done) < planned:
        return Verdict("bad", f"{len(done):,} of {runs} finished", detail)
    if short:
        return Verdict("bad", f"{short:,} of {runs} did not converge", detail)
    if all(outcome(row) == "converged" for row in done):
        return Verdict("good", f"{runs} converged", "Every run reached its tolerance.")
    return Verdict("plain", f"{runs} finished", detail)


def _is_numeric(rows: list[Row], key: str) -> bool:
    return any(type(row["settings"].get(key)) in (int, float) for row in rows)


def _panels(directory: Path, rows: list[Row], varied: list[str], notes: list[str]) -> list[Any]:
    """Rows of curves, split by the other settings where one row would hold too many lines."""
    split = len(by_settings(rows, varied)) > 4
    pieces = []
    for title, members in by_settings(rows, varied[:-1] if split else []).items():
        lines = list(by_settings(members, varied[-1:] if split else varied).items())
        heading = title if split and varied[:-1] else ""
        pieces += [(heading, lines[at : at + MAX_LINES]) for at in range(0, len(lines), MAX_LINES)]
    if len(pieces) > MAX_PANELS:
        notes.append(f"Only the first {MAX_PANELS} of {len(pieces)} rows of curves are drawn.")
    panels, unread = [], list[str]()
    for number, (heading, lines) in enumerate(pieces[:MAX_PANELS], 1):
        traces = {label: _traces(directory, runs, unread) for label, runs in lines}
        measure = measure_of([run for _, runs in lines for run in runs])
        charts, keys = curve_charts(traces, measure, f"Errors of row {number}")
        if charts:
            panels.append((heading, charts, keys))
    if unread:
        runs, names = counted(len(unread), "run"), text.short(", ".join(unread), 200)
        notes.append(f"The curves leave out {runs} that could not be read: {names}.")
    return panels


def _traces(directory: Path, rows: list[Row], unread: list[str]) -> list[pa.Table]:
    traces = []
    for row in rows:
        try:
            traces.append(store.load_trace(directory / store.RUNS / row["run"]))
        except InputError:
            unread.append(row["run"])
    return traces


def _table(rows: list[Row], keys: list[str]) -> dict[str, Any]:
    """Each cell is its text, and the number by which it sorts or None."""
    flat = [row | (row.get("messages") or {}) for row in rows]
    columns = [column for column in _COLUMNS if any(row.get(column[0]) for row in flat)]
    body = []
    for row in flat:
        settings = [row["settings"].get(key) for key in keys]
        cells = [(row["run"], None)]
        cells += [(setting(v), v if type(v) in (int, float) else None) for v in settings]
        cells.append((outcome(row), None))
        cells += [(write(row.get(name)), row.get(name)) for name, _, write in columns]
        body.append((fell_short(row), cells))
    return {"headings": ["Run", *keys, "Outcome", *(name for _, name, _ in columns)], "body": body}
