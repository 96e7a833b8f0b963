"""From a runtime's result to a `Record`, and from a summary to sentences."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rayrank._version import __version__
from rayrank.arrays import Ints
from rayrank.experiment.planning import tolerance
from rayrank.experiment.verdict import shortfalls
from rayrank.graph.graph import Graph
from rayrank.pipeline.in_driver import InDriver
from rayrank.pipeline.loaded import Loaded, PageResults
from rayrank.protocol.plan import Plan
from rayrank.protocol.trace import Row
from rayrank.results import record as schemas
from rayrank.results.record import Record
from rayrank.runtimes.job import Job, Result
from rayrank.scenario.keys import DATA_KEYS, FOREIGN_KEYS, PYTHON_KEYS, Scenario, located
from rayrank.schemes.registry import checked_lag, scheme_name
from rayrank.schemes.settings import SchemeKeys
from rayrank.uris import without_secrets


class Facts(NamedTuple):
    """What the runtime does not know."""

    graph: Loaded
    wall_seconds: float
    notes: list[str]
    stall: str | None


def make_record(
    scenario: Scenario, job: Job, result: Result, facts: Facts, pages: PageResults
) -> Record:
    plan, yardstick = job.plan, job.yardstick
    whole = facts.graph if isinstance(facts.graph, InDriver) else None
    is_small = plan.pages <= schemas.SMALL_GRAPH_PAGES
    summary = _summarise(scenario, plan, result, facts, pages)
    rows = _in_time_order(
        result.trace.rows, result.outcome.row if scenario.level == "pages" else None
    )
    traffic = [(*pair, *counts) for pair, counts in sorted(result.outcome.traffic.items())]
    record = Record(
        summary=summary,
        scenario=_as_in_a_file(scenario, plan),
        notes=[*facts.notes, *shortfalls(scenario, plan, result, summary, facts.stall)],
        trace=_trace_table(rows, scenario),
        lanes=_table(result.trace.lanes, schemas.LANES),
        traffic=_table(traffic, schemas.TRAFFIC),
        paths=_path_table(rows, np.empty(0, int) if yardstick is None else yardstick.watched),
        pages=_page_table(pages, yardstick and yardstick.reference, whole and whole.owners),
        links=_link_table(whole.problem.graph if whole and is_small else None),
    )
    if result.outcome.pages is None:
        return record
    from rayrank.experiment.page_record import with_page_tables

    return with_page_tables(record, plan, result.outcome.pages, whole if is_small else None)


def _trace_table(rows: list[Row], scenario: Scenario) -> pa.Table:
    fields = [*schemas.TRACE, *(schemas.PAGE_LEVEL_TRACE if scenario.level == "pages" else ())]
    columns = {f.name: pa.array([getattr(row, f.name) for row in rows], f.type) for f in fields}
    for name in scenario.measures:
        columns[name] = pa.array([row.measures[name] for row in rows], pa.float64())
    return pa.table(columns)


def _page_table(pages: PageResults, reference: Any, owners: Any) -> pa.Table:
    stops = pa.array(pages.stopped_at, mask=pages.stopped_at < 0)
    values = pages.values
    rank, true, groups = (
        pa.nulls(len(stops)) if column is None else column.reshape(len(stops), -1)[:, 0]
        for column in (values, reference, owners)
    )
    columns = [pages.labels.text(), rank, true, stops, groups]
    table = pa.table(columns, names=schemas.PAGES.names).cast(schemas.PAGES)
    if values.ndim == 1:
        return table
    vectors = pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
    return table.append_column("vector", vectors.cast(pa.list_(pa.float64())))


def _summarise(
    scenario: Scenario, plan: Plan, result: Result, facts: Facts, pages: PageResults
) -> dict[str, Any]:
    outcome, row, tol = result.outcome, result.outcome.row, tolerance(scenario, plan.scheme)
    error = row.error_bound if plan.scheme.ranks else row.spread
    messages = asdict(outcome.tally)
    delay_ms, copies = messages.pop("delay_ms"), messages["sent"] - messages["lost"]
    converged = tol is not None and error is not None and error <= tol
    agreement = {}
    if not plan.scheme.ranks:
        agreed_on = pages.values.mean(axis=0).tolist() if converged else None
        agreement = {"spread": row.spread, "agreed_on": agreed_on}
    summary = {
        "pages": plan.pages,
        "links": facts.graph.links,
        "converged": converged,
        "error_bound": row.error_bound,
        "tol": tol,
        "scheme": scheme_name(plan.scheme),
        "level": scenario.level,
        "runtime": scenario.runtime,
        "groups": plan.groups,
        "seed": scenario.seed,
        "max_lag": _max_lag(scenario, plan),
        "steps": row.step,
        "stop_reason": outcome.stop_reason,
        "error_l1": row.error_l1,
        "error_linf": row.error_linf,
        "error_l2": row.error_l2,
        "kendall_tau": row.kendall_tau,
        "top_overlap": row.top_overlap,
        **({} if scenario.reference is None else {"own_reference": True}),
        **({"measures": dict(row.measures)} if row.measures else {}),
        **agreement,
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
    if (counts := outcome.pages) is not None:
        from rayrank.experiment.page_record import page_fields

        summary |= page_fields(counts, scenario.step_ms)
    return summary


def _max_lag(scenario: Scenario, plan: Plan) -> int | str | None:
    if scenario.level == "pages":
        return None
    if plan.free_running:
        return "none"
    if scenario.max_lag is not None:
        return scenario.max_lag
    return checked_lag(plan.scheme, plan.settings, plan.pages) or 0


def _as_in_a_file(scenario: Scenario, plan: Plan) -> dict[str, Any]:
    """The keys that repeat this run. A graph that was given as an object cannot be among them."""
    lists = ("link", "group", "event", "page")
    left_out = {
        *DATA_KEYS,
        *PYTHON_KEYS,
        *FOREIGN_KEYS[scenario.level],
        *lists,
        "address",
        "params",
    }
    keys = scenario.model_dump(by_alias=True, exclude_none=True, exclude=left_out)
    for key in DATA_KEYS:
        value = located(key, getattr(scenario, key), Path.cwd())
        if isinstance(value, str):
            keys[key] = without_secrets(value)
        elif hasattr(value, "items") and key != "graph":
            keys[key] = {str(page): np.asarray(v, float).tolist() for page, v in value.items()}
        elif value is not None and key != "graph":
            keys[key] = np.asarray(value, float).tolist()
    # A table in a list lays what it names over other settings, so its defaults must stay unsaid.
    for key in lists:
        if tables := getattr(scenario, key, None):
            dump = {"by_alias": True, "exclude_unset": True, "exclude_none": True}
            keys[key] = [table.model_dump(**dump) for table in tables]
    spelled = bool | int | float | str | np.ndarray
    if (
        params := {k: v for k, v in plan.settings.params.items() if isinstance(v, spelled)}
        | scenario.params
    ):
        keys["params"] = {
            k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in params.items()
        }
    if scenario.level == "pages" and "checkpoint_ms" not in scenario.model_fields_set:
        del keys["checkpoint_ms"]
    keys |= {
        "scheme": scheme_name(plan.scheme),
        "groups": plan.groups,
        "max_lag": _max_lag(scenario, plan),
        "update_probability": plan.settings.update_probability,
    }
    if plan.tol is None and plan.out_of_steps == "steps":
        keys["steps"] = plan.steps
    if plan.time_limit_ms < math.inf:
        keys["time_limit_ms"] = plan.time_limit_ms
    unused = set(SchemeKeys.model_fields) - set(plan.scheme.uses)
    unused |= set() if plan.scheme.ranks else {"damping"}
    return {key: value for key, value in keys.items() if key not in unused and value is not None}


def _in_time_order(rows: list[Row], last: Row | None) -> list[Row]:
    """Of rows for one moment, the last knows most.

    Where time goes by steps, the `last` row ends the trace, and a certified row is worth more.
    """
    if last is not None:
        earlier = (row for row in rows if row.time_ms < last.time_ms)
        rows = [*sorted(earlier, key=lambda row: row.error_bound is not None), last]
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
