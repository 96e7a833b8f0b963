"""What a run's record holds besides, where every page is a node."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from rayrank.pages import layout
from rayrank.pages.carrier import program_of
from rayrank.pages.clocks import list_outages
from rayrank.pages.engine import Engine
from rayrank.pages.fault_tables import FaultTables
from rayrank.pages.log import Log
from rayrank.pages.memory import new_context, new_nodes
from rayrank.pages.program import check_program
from rayrank.pipeline.in_driver import InDriver
from rayrank.protocol.plan import Plan
from rayrank.results.record import DELAYS, FLIGHTS, OUTAGE_CHANGES_MAX, OUTAGES, Record
from rayrank.schemes.base import PageCounts
from rayrank.sharding.split import split

_FLIGHTS_MAX = 4000


def page_fields(counts: PageCounts, step_ms: float) -> dict[str, Any]:
    """For the summary. They take the place of the figures about groups."""
    names = ("sent", "delivered", "lost", "duplicated", "resent", "bytes", "in_flight")
    return {
        "events": counts.events,
        "ticks": counts.ticks,
        "down_pages": counts.down_pages,
        "messages": {name: getattr(counts, name) for name in names},
        "delay_ms_mean": counts.delay_total
        / max(1, counts.delivered)
        / layout.DELAY_UNITS
        * step_ms,
    }


def with_page_tables(
    record: Record, plan: Plan, counts: PageCounts, small_graph: InDriver | None
) -> Record:
    _, settings = program_of(plan)
    bins = np.flatnonzero(counts.delays)
    edges = [_bin_edge(bins + side) * settings.world.step_ms for side in (0, 1)]
    record = replace(record, delays=pa.table([*edges, counts.delays[bins]], schema=DELAYS))
    if small_graph is None:
        return record
    steps, stops = record.summary["steps"], record.pages["stopped_at"].fill_null(plan.steps)
    record = replace(
        record, outages=_outages(plan, np.minimum(stops.to_numpy(), steps).astype(float))
    )
    # A program in plain Python may print or break, and is not run a second time.
    return (
        replace(record, flights=_flights(plan, small_graph, steps)) if settings.compiled else record
    )


def _bin_edge(bins: np.ndarray) -> np.ndarray:
    doublings, parts = np.divmod(bins, layout.BINS_PER_DOUBLING)
    return 2.0**doublings * (1 + parts / layout.BINS_PER_DOUBLING)


def _flights(plan: Plan, graph: InDriver, steps: int) -> pa.Table:
    """The run is the same in any grouping, so its beginning is made again here, with a log."""
    [shard] = split(graph.problem, np.zeros(graph.pages, np.int64), 1)
    program, settings = program_of(plan)
    log = Log(settings.world.step_ms, check_program(program).width)
    engine, until = Engine(shard, settings, program, log.add), 0
    while until < steps and engine.context["sent"] < _FLIGHTS_MAX and len(log) < 10 * _FLIGHTS_MAX:
        until = min(steps, until + 1 + until // 4)
        engine.advance(until)
    events = log.columns()
    sent = np.flatnonzero(events.kind == layout.SEND)[:_FLIGHTS_MAX]
    arrives_ms = events.other_time_ms[sent]
    columns = [events.time_ms[sent], pa.array(arrives_ms, mask=np.isinf(arrives_ms))]
    return pa.table([*columns, events.source[sent], events.target[sent]], schema=FLIGHTS)


def _outages(plan: Plan, until: np.ndarray) -> pa.Table:
    _, settings = program_of(plan)
    world, places = settings.world, np.arange(plan.pages)
    if world.churn is None and not any(event.outage for event in world.incidents):
        return OUTAGES.empty_table()
    tables = FaultTables(world, places, plan.pages, plan.pages)
    faults, nodes = tables.faults(1.0, 0), new_nodes(places, tables.profile_of)
    pages, times, conditions = list_outages(
        new_context(settings), nodes, faults, until, OUTAGE_CHANGES_MAX
    ).T
    is_last = np.r_[pages[1:] != pages[:-1], True][: len(pages)]
    down = conditions != layout.UP
    kinds = np.where(conditions[down] == layout.CRASHED, "crash", "pause").tolist()
    to_ms = pa.array(np.roll(times, -1)[down] * world.step_ms, mask=is_last[down])
    return pa.table(
        [pages[down].astype(np.int64), kinds, times[down] * world.step_ms, to_ms], schema=OUTAGES
    )
