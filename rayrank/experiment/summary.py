"""From a runtime's result to a `Record`, and from a summary to sentences."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rayrank._version import __version__
from rayrank.arrays import Ints
from rayrank.experiment.planning import tolerance
from rayrank.graph.graph import Graph, counted
from rayrank.graph.ranking import format_bound
from rayrank.network.host import TRAFFIC_GROUPS_MAX
from rayrank.network.timeline import Timeline
from rayrank.pipeline.in_driver import InDriver
from rayrank.pipeline.loaded import Loaded, PageResults
from rayrank.protocol.plan import Plan
from rayrank.protocol.trace import Row
from rayrank.results import record as schemas
from rayrank.results.record import Record
from rayrank.runtimes.job import Job, Result
from rayrank.scenario.keys import Scenario, located
from rayrank.schemes.registry import checked_lag, scheme_name
from rayrank.schemes.settings import SchemeKeys
from rayrank.uris import without_secrets

_WAITERS_SHOWN = 8
_ENDINGS = {
    "steps": "made its steps",
    "tolerance": "reached its tolerance",
    "all_stopped": "ended with every page stopped",
    "time_limit": "reached its time limit",
    "interrupted": "was interrupted",
    "precision": "reached the limit of floating point",
}


class Facts(NamedTuple):
    """What the runtime does not know."""

    graph: Loaded
    wall_seconds: float
    notes: list[str]


def make_record(
    scenario: Scenario, job: Job, result: Result, facts: Facts, pages: PageResults
) -> Record:
    plan, yardstick = job.plan, job.yardstick
    whole = facts.graph if isinstance(facts.graph, InDriver) else None
    is_small = plan.pages <= schemas.SMALL_GRAPH_PAGES
    summary = _summarise(scenario, plan, result, facts)
    rows = _in_time_order(result.trace.rows)
    traffic = [(*pair, *counts) for pair, counts in sorted(result.outcome.traffic.items())]
    return Record(
        summary=summary,
        scenario=_as_in_a_file(scenario, plan),
        notes=[*facts.notes, *_verdict(scenario, plan, result, summary)],
        trace=_table([row[:-1] for row in rows], schemas.TRACE),
        lanes=_table(result.trace.lanes, schemas.LANES),
        traffic=_table(traffic, schemas.TRAFFIC),
        paths=_path_table(rows, np.empty(0, int) if yardstick is None else yardstick.watched),
        pages=_page_table(pages, yardstick and yardstick.reference, whole and whole.owners),
        links=_link_table(whole.problem.graph if whole and is_small else None),
    )


def _page_table(pages: PageResults, reference: Any, owners: Any) -> pa.Table:
    stops = pa.array(pages.stopped_at, mask=pages.stopped_at < 0)
    true, groups = (pa.nulls(len(stops)) if c is None else c for c in (reference, owners))
    columns = [pages.labels.text(), pages.values, true, stops, groups]
    return pa.table(columns, names=schemas.PAGES.names).cast(schemas.PAGES)


def describe(summary: Mapping[str, Any]) -> list[str]:
    """A summary in a few lines."""
    groups, messages = summary["groups"], summary["messages"]
    where = "on Ray" if summary["runtime"] == "ray" else "in sim"
    lines = [
        f"{summary['scheme']} with {counted(groups, 'group')} {where} "
        f"{_ENDINGS[summary['stop_reason']]}: {counted(summary['steps'], 'step')} "
        f"in {summary['wall_seconds']:.1f} s."
    ]
    if summary["error_bound"] is None:
        error = f"Spread of the values {summary['spread']:.3g}"
    else:
        error = f"L1 error at most {format_bound(summary['error_bound'])}"
        if summary["error_l1"] is not None:
            error += f" (measured {summary['error_l1']:.2g}; largest {summary['error_linf']:.2g})"
        error += f"; sum before normalising {summary['sum']:.4g}"
    if summary["tol"] is not None:
        error += f"; {'' if summary['converged'] else 'not '}converged to {summary['tol']:g}"
    lines.append(f"{error}.")
    if summary["stopped_pages"]:
        lines.append(f"{summary['stopped_pages']:,} of {summary['pages']:,} pages stopped.")
    faults = [
        f"{messages[key]:,} {key}" for key in ("lost", "duplicated", "resent") if messages[key]
    ]
    lines.append(
        f"{summary['values']:,} values crossed links; {summary['cross_share']:.0%} of the links "
        f"cross groups, which sent {messages['sent']:,} messages"
        + (f" ({', '.join(faults)})." if faults else ".")
    )
    if summary["restarts"]:
        lines.append(f"Restarts after crashes: {summary['restarts']:,}.")
    return lines


def _summarise(scenario: Scenario, plan: Plan, result: Result, facts: Facts) -> dict[str, Any]:
    outcome, row, tol = result.outcome, result.outcome.row, tolerance(scenario, plan.scheme)
    error = row.error_bound if plan.scheme.ranks else row.spread
    messages = asdict(outcome.tally)
    delay_ms, copies = messages.pop("delay_ms"), messages["sent"] - messages["lost"]
    return {
        "pages": plan.pages,
        "links": facts.graph.links,
        "converged": tol is not None and error is not None and error <= tol,
        "error_bound": row.error_bound,
        "tol": tol,
        "scheme": scheme_name(plan.scheme),
        "runtime": scenario.runtime,
        "groups": plan.groups,
        "seed": scenario.seed,
        "max_lag": _max_lag(scenario, plan),
        "steps": row.step,
        "stop_reason": outcome.stop_reason,
        "error_l1": row.error_l1,
        "error_linf": row.error_linf,
        **({} if plan.scheme.ranks else {"spread": row.spread}),
        "sum": outcome.total,
        "stopped_pages": row.stopped_pages,
        "restarts": result.restarts,
        "values": row.values,
        "cross_share": facts.graph.cross_share,
        "messages": messages,
        "delay_ms_mean": delay_ms / max(1, copies + messages["duplicated"]),
        "time_ms": row.time_ms,
        "wall_seconds": facts.wall_seconds,
        **result.facts,
        "version": __version__,
    }


def _max_lag(scenario: Scenario, plan: Plan) -> int | str:
    if plan.free_running:
        return "none"
    if scenario.max_lag is not None:
        return scenario.max_lag
    return checked_lag(plan.scheme, plan.settings, plan.pages) or 0


def _verdict(scenario: Scenario, plan: Plan, result: Result, summary: dict[str, Any]) -> list[str]:
    """Why a run that fell short did so."""
    reason, notes = summary["stop_reason"], []
    if reason == "time_limit":
        timeline = scenario.timeline()
        waiting = {
            group: peers
            for group, peers in result.outcome.waiting.items()
            if not timeline.is_out(group, plan.time_limit_ms)
        } or _cut_off(timeline, plan)
        waits = [
            f"group {group} was waiting for {_groups(peers)}"
            for group, peers in list(waiting.items())[:_WAITERS_SHOWN]
        ]
        if len(waiting) > len(waits):
            waits.append(f"{len(waiting) - len(waits):,} more groups were waiting")
        notes.append(
            f"At the time limit of {plan.time_limit_ms:,.0f} ms, "
            f"{'; '.join(waits) or 'no group was waiting for another'}."
        )
        if faults := timeline.lasting_faults():
            notes.append(f"These faults never heal: {'; '.join(faults)}.")
    if summary["tol"] is not None and not summary["converged"]:
        advice = {
            "steps": " Allow more steps.",
            "all_stopped": " Use a smaller delta or a longer window.",
            "precision": " Rounding alone exceeds that tolerance.",
        }
        notes.append(
            f"Not converged to {summary['tol']:g}: the run {_ENDINGS[reason]} first."
            + advice.get(reason, "")
        )
    return notes


def _cut_off(timeline: Timeline, plan: Plan) -> dict[int, tuple[int, ...]]:
    """Free-running groups never block, but this is whose news each lacked at the end."""
    now_ms, groups = plan.time_limit_ms, range(min(plan.groups, TRAFFIC_GROUPS_MAX))
    absent = {group for group in groups if timeline.is_out(group, now_ms)}

    def silent(source: int, target: int) -> bool:
        dead = timeline.conditions(source, target, now_ms).loss == 1
        return source in absent or dead or timeline.blocked(source, target, now_ms)

    lacking = {
        group: tuple(peer for peer in groups if peer != group and silent(peer, group))
        for group in groups
        if group not in absent
    }
    return {group: peers for group, peers in lacking.items() if peers}


def _groups(groups: tuple[int, ...]) -> str:
    more = f" and {len(groups) - _WAITERS_SHOWN} more" if len(groups) > _WAITERS_SHOWN else ""
    return f"group{'s' * (len(groups) > 1)} {', '.join(map(str, groups[:_WAITERS_SHOWN]))}{more}"


def _as_in_a_file(scenario: Scenario, plan: Plan) -> dict[str, Any]:
    """The keys that repeat this run. A graph that was given as an object cannot be among them."""
    data = ("graph", "personalization", "start")
    keys = scenario.model_dump(
        by_alias=True, exclude_none=True, exclude={*data, "address", "link", "group", "event"}
    )
    for key in data:
        value = located(key, getattr(scenario, key), Path.cwd())
        if isinstance(value, str):
            keys[key] = without_secrets(value)
        elif value is not None and key != "graph":
            is_mapping = hasattr(value, "items")
            keys[key] = (
                {str(page): float(weight) for page, weight in value.items()}
                if is_mapping
                else np.asarray(value, float).tolist()
            )
    # A table in a list lays what it names over other settings, so its defaults must stay unsaid.
    for key in ("link", "group", "event"):
        if tables := getattr(scenario, key):
            dump = {"by_alias": True, "exclude_unset": True, "exclude_none": True}
            keys[key] = [table.model_dump(**dump) for table in tables]
    keys |= {
        "scheme": scheme_name(plan.scheme),
        "groups": plan.groups,
        "max_lag": _max_lag(scenario, plan),
        "update_probability": plan.settings.update_probability,
    }
    if plan.tol is None:
        keys["steps"] = plan.steps
    if plan.time_limit_ms < math.inf:
        keys["time_limit_ms"] = plan.time_limit_ms
    unused = set(SchemeKeys.model_fields) - set(plan.scheme.uses)
    unused |= set() if plan.scheme.ranks else {"damping"}
    return {key: value for key, value in keys.items() if key not in unused}


def _in_time_order(rows: list[Row]) -> list[Row]:
    """Of rows for one moment, the last knows most."""
    return list({row.time_ms: row for row in sorted(rows, key=lambda row: row.time_ms)}.values())


def _table(rows: list[Any], schema: pa.Schema) -> pa.Table:
    return (
        pa.table(list(map(list, zip(*rows, strict=True))), schema=schema)
        if rows
        else schema.empty_table()
    )


def _path_table(rows: list[Row], watched: Ints) -> pa.Table:
    seen = {number: row.watched for number, row in enumerate(rows) if row.watched is not None}
    if not seen:
        return schemas.PATHS.empty_table()
    columns = [np.repeat(list(seen), len(watched)), np.tile(watched, len(seen))]
    return pa.table([*columns, np.concatenate(list(seen.values()))], schema=schemas.PATHS)


def _link_table(graph: Graph | None) -> pa.Table:
    if graph is None:
        return schemas.LINKS.empty_table()
    sources = np.repeat(np.arange(graph.pages), np.diff(graph.offsets))
    pairs = np.unique(sources * graph.pages + graph.targets)
    return pa.table(list(np.divmod(pairs, graph.pages)), schema=schemas.LINKS)
