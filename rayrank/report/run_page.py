"""The report of one run."""

from typing import Any

import numpy as np

from rayrank.graph.graph import counted
from rayrank.report import lanes, text
from rayrank.report.drawing import floats
from rayrank.report.faults import fault_keys, faults_of
from rayrank.report.page import Verdict, render
from rayrank.report.paper_figures import paper_figures
from rayrank.report.progress import error_charts, total_chart
from rayrank.report.replay import replay_data
from rayrank.results.record import Record
from rayrank.results.store import REPORT, has_ranks

TOP_PAGES = 20


def run_files(record: Record) -> dict[str, bytes]:
    """The page and any images, by file name."""
    summary, trace, ranks = record.summary, record.trace, has_ranks(record.summary)
    times = np.r_[floats(trace, "time_ms"), floats(record.lanes, "time_ms")]
    end_ms = np.nanmax(times, initial=summary.get("time_ms") or 0)
    timeline = faults_of(record.scenario)
    faults = [fault for fault in timeline if fault.start_ms <= end_ms]
    errors, error_keys = error_charts(trace, faults, summary.get("tol"))
    figures, images = paper_figures(record)
    lane_charts = []
    if record.lanes.num_rows and end_ms:
        activity = lanes.activity(record.lanes, summary["groups"], faults, end_ms)
        lane_charts = lanes.lane_charts(activity, faults)
    page = render(
        "run",
        record.scenario,
        summary=summary,
        ranks=ranks,
        verdict=verdict(summary),
        notes=record.notes,
        facts=_facts(summary, terminates=bool(record.scenario.get("termination"))),
        timeline=timeline,
        end_ms=end_ms,
        errors=errors,
        error_keys=error_keys,
        figures=figures,
        lanes=lane_charts,
        lane_keys=lanes.KEYS + fault_keys([f for f in faults if not f.outage]),
        traffic=_traffic(record),
        messages=total_chart(trace, "messages", "time_ms", "Messages sent", faults),
        values=total_chart(trace, "values", "step", "Values that crossed links", faults),
        stopped=total_chart(trace, "stopped_pages", "step", "Pages stopped", faults),
        top=_top_pages(record),
        replay=replay_data(record, faults, ranks=ranks),
    )
    return {REPORT: page, **images}


def verdict(summary: dict[str, Any]) -> Verdict:
    """Only a tolerance that was asked for and certified counts as convergence."""
    tol, reason = summary.get("tol"), summary.get("stop_reason")
    after = f"after {counted(summary.get('steps') or 0, 'step')}"
    reached = _reached(summary) + (f" The tolerance is {text.number(tol)}." if tol else "")
    if reason == "interrupted":
        return Verdict("bad", f"Interrupted {after}", f"The run did not finish. {reached}")
    if tol and summary.get("converged"):
        return Verdict("good", f"Converged {after}", reached)
    if reason == "time_limit":
        return Verdict("bad", "Did not converge", f"The run hit its time limit {after}. {reached}")
    ended = f"All pages stopped {after}" if reason == "all_stopped" else f"Finished {after}"
    if tol:
        return Verdict("bad", "Did not converge", f"{ended}. {reached}")
    return Verdict(
        "plain", ended, f"No tolerance was set, so convergence is not claimed. {reached}"
    )


def _reached(summary: dict[str, Any]) -> str:
    if not has_ranks(summary):
        return f"The spread of the values is {text.number(summary.get('spread'))}."
    bound, error = summary.get("error_bound"), summary.get("error_l1")
    certified = "No bound on the error was certified."
    if bound is not None:
        certified = f"The L1 error is certified to be at most {text.bound(bound)}."
    if error is None:
        return certified
    return f"{certified} Against the reference it is {text.number(error)}."


def _facts(summary: dict[str, Any], *, terminates: bool) -> dict[str, str]:
    ranks, sim = has_ranks(summary), summary.get("runtime") == "sim"
    facts = {
        "Certified bound": text.bound(summary.get("error_bound") if ranks else None),
        "True L1 error": text.number(summary.get("error_l1")),
        "Spread": text.number(summary.get("spread")),
        "Steps": text.number(summary.get("steps")),
        "Virtual time" if sim else "Time": text.duration(summary.get("time_ms")),
        "Messages": text.number((summary.get("messages") or {}).get("sent")),
        "Sum of the estimate": text.number(summary.get("sum") if ranks else None, 4),
        "Pages stopped": text.number(summary.get("stopped_pages") if terminates else None),
        "Restarts": text.number(summary.get("restarts") or None),
    }
    return {name: value for name, value in facts.items() if value != text.MISSING}


def _traffic(record: Record) -> list[list[dict[str, Any] | None]]:
    """The pairs of groups as a square, each with its share of the busiest pair's bytes."""
    pairs = [pair for pair in record.traffic.to_pylist() if pair["sent"]]
    most = max((pair["bytes"] for pair in pairs), default=0) or 1
    cells = {(p["source"], p["target"]): p | {"share": p["bytes"] / most} for p in pairs}
    groups = range(record.summary["groups"] if pairs else 0)
    return [[cells.get((source, target)) for target in groups] for source in groups]


def _top_pages(record: Record) -> list[dict[str, Any]]:
    values = np.nan_to_num(floats(record.pages, "rank"))
    top = np.argsort(-values, kind="stable")[:TOP_PAGES]
    low = values.min(initial=0)
    shares = (values[top] - low) / (values.max(initial=0) - low or 1)
    # One format for the whole column lines its digits up.
    largest = np.abs(values).max(initial=0)
    style = f".{5 - int(np.floor(np.log10(largest)))}f" if 1e-5 < largest < 1e5 else ".4e"
    rows = record.pages.take(top).to_pylist()
    for row, share in zip(rows, shares, strict=True):
        row |= {
            key: format(row[key], style) for key in ("rank", "reference") if row[key] is not None
        }
        row |= {"page": text.short(row["page"], 300), "share": float(share)}
    return rows
