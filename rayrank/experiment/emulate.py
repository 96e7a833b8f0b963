"""Running a scenario: `emulate`, and the `Run` that it returns."""

import html
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from rayrank.arrays import Floats, Ints
from rayrank.errors import InputError, RunError
from rayrank.experiment import planning, summary
from rayrank.files.rank_files import first_rows
from rayrank.files.readers import ReadOptions, read_described
from rayrank.files.sources import in_many_files
from rayrank.graph.generators import generate
from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels
from rayrank.graph.problem import Problem
from rayrank.graph.ranking import Ranking
from rayrank.inputs.converters import as_graph
from rayrank.inputs.problem import make_problem
from rayrank.pipeline.launch import Recovery, launch
from rayrank.protocol.plan import Plan
from rayrank.protocol.trace import Row, Yardstick
from rayrank.results.record import PAGES, SMALL_GRAPH_PAGES, Record
from rayrank.runtimes.capacity import check_room_in_sim, check_room_on_ray
from rayrank.runtimes.job import Job, Result, failure
from rayrank.runtimes.sim import simulate
from rayrank.scenario.keys import (
    READING_KEYS,
    Scenario,
    is_scenario_file,
    make_scenario,
    names_a_file,
    overridden,
    read_scenario_keys,
)
from rayrank.schemes.base import Scheme
from rayrank.schemes.registry import calling, load_scheme
from rayrank.sharding.partition import assign
from rayrank.sharding.shard import Shard
from rayrank.sharding.split import cross_share, split
from rayrank.solver import solve

_REFERENCE_TOL = 1e-13
_SHARDED_TOP_PAGES = 1000
_PAPER_ROWS = range(20, 30)  # the pages whose paths the paper draws


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The results of one run.

    Attributes:
        ranking: The ranks, normalised, with their certified error. For `consensus`, the values.
        trace: An Arrow table of the run's progress: steps, time, traffic and errors.
        summary: The fields of `rayrank run --json`, without the ranks.
        notes: Sentences on what was ignored, and on why a run did not converge.
    """

    ranking: Ranking
    record: Record

    @property
    def trace(self) -> pa.Table:
        return self.record.trace

    @property
    def summary(self) -> dict[str, Any]:
        return self.record.summary

    @property
    def notes(self) -> list[str]:
        return self.record.notes

    def save(self, directory: str | os.PathLike[str]) -> Path:
        """Store the run as `--out` does, and return the path of its report."""
        from rayrank.report import write_report
        from rayrank.results.store import store_run

        store_run(directory, self.record)
        return write_report(directory)

    def __repr__(self) -> str:
        return f"<Run: {' '.join(summary.describe(self.summary)[:2])}>"

    def _repr_html_(self) -> str:
        lines = map(html.escape, [*summary.describe(self.summary), *self.notes])
        text = f'<p class="tex2jax_ignore mathjax_ignore">{"<br>".join(lines)}</p>'
        return text + self.ranking._repr_html_()


class Observer:
    """Hears how a run is going. This one says nothing."""

    def note(self, text: str) -> None:
        """Something that the user may want to know before the run ends."""

    def planned(self, plan: Plan) -> None:
        """The settings are good, and the runtime is about to start."""

    def watch(self, rows: list[Row]) -> bool:
        """Called often with the trace so far. True interrupts the run, which still has results."""
        return False

    def sharded_ranks(self, summary: dict[str, Any], batches: Iterable[pa.RecordBatch]) -> None:
        """The only chance to read all the ranks of a graph in many files, highest first."""


def emulate(graph: Any, **keys: Any) -> Run:
    """Run a scheme on a network of groups.

    `graph` is anything that `pagerank` takes, or the path of a scenario file. The keywords are a
    scenario's keys, with dicts for its tables: `emulate("paper:1000", runtime="sim", groups=4,
    network={"loss": 0.1})`. `scheme` may also be a subclass of `Scheme`.

    Raises `InputError` for a bad graph or setting, and `RunError` if a scheme raises. A run that
    misses its tolerance is returned, with `summary["converged"]` false.
    """
    if not is_scenario_file(graph):
        return run_scenario(make_scenario({**keys, "graph": file_first(graph)}), Observer())
    stored, _ = read_scenario_keys(graph)
    stored.pop("sweep", None)
    return run_scenario(make_scenario(overridden(stored, keys), os.fspath(graph)), Observer())


def file_first(graph: Any) -> Any:
    """A file wins over a generated graph of the same name, so spell it as only a file can be."""
    is_generator = isinstance(graph, str) and not names_a_file("graph", graph)
    return f"./{graph}" if is_generator and Path(graph).is_file() else graph


def run_scenario(
    scenario: Scenario, observer: Observer, recovery: Recovery | None = None, top_only: bool = False
) -> Run:
    """With `top_only`, the run of a graph in many files keeps only its highest pages."""
    began, recovery = time.perf_counter(), recovery or Recovery()
    scenario, scheme, notes = drop_ignored_keys(scenario)
    if recovery.folder is not None and scenario.runtime == "sim":
        raise InputError("--checkpoint is for runs on Ray; a run in sim repeats from its seed")
    for note in notes:
        observer.note(note)
    if in_many_files(scenario.graph, scenario.runtime):
        return _run_sharded(scenario, scheme, observer, recovery, notes, top_only)

    problem = _make_problem(load_graph(scenario, observer.note), scenario, scheme, observer)
    graph = problem.graph
    plan = replace(_plan(scenario, scheme, graph.pages), reports_estimates=True)
    if scenario.runtime == "ray":
        check_room_on_ray(plan.groups, scenario.address)
    else:
        check_room_in_sim(plan.groups, len(graph.targets))
    owners = assign(graph, plan.groups, scenario.partition)
    shards = split(problem, owners, plan.groups)
    reference = solve(replace(problem, start=None), _REFERENCE_TOL).scores if scheme.ranks else None
    watched = _watched_pages(graph.pages, reference)
    yardstick = Yardstick([shard.pages for shard in shards], reference, watched)

    observer.planned(plan)
    job = Job(plan, planning.make_world(scenario, plan), yardstick)
    if scenario.runtime == "sim":
        result = _simulate(job, shards, observer)
    else:
        with launch(scenario.address) as cluster:
            result = cluster.run(job, shards, observer.watch, recovery)

    values, stopped_at = _assemble(shards, result, scheme)
    facts = summary.Facts(graph.links, cross_share(shards), time.perf_counter() - began, notes)
    pages = summary.page_table(graph.labels.text(), values, reference, stopped_at, owners)
    small_graph = graph if graph.pages <= SMALL_GRAPH_PAGES else None
    record = summary.make_record(scenario, plan, result, facts, pages, watched, small_graph)
    return _as_run(graph.labels, values, record)


def _simulate(job: Job, shards: list[Shard], observer: Observer) -> Result:
    try:
        return simulate(job, shards, observer.watch)
    except SystemExit as error:  # it must not pass for the run's own exit status
        raise failure("the scheme", error) from error
    except RunError as error:
        cause = error.__cause__
        while isinstance(cause, SystemError):  # how Ctrl-C comes out of compiled code
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


def _run_sharded(
    scenario: Scenario,
    scheme: type[Scheme],
    observer: Observer,
    recovery: Recovery,
    notes: list[str],
    top_only: bool,
) -> Run:
    began = time.perf_counter()
    if not scheme.ranks or (isinstance(scenario.start, str) and scenario.start == "random"):
        raise InputError("consensus and a random start need a graph in one file")
    groups = planning.default_groups() if scenario.groups is None else scenario.groups
    if isinstance(groups, int):
        scenario.check_groups_exist(groups)
    with launch(scenario.address) as cluster:
        from rayrank.pipeline import sharded
        from rayrank.runtimes.ray.loading.load import load_sharded

        is_uniform = isinstance(scenario.start, str) and scenario.start == "uniform"
        graph = load_sharded(
            os.fspath(scenario.graph),
            read_options(scenario),
            groups=groups,
            partition=scenario.partition,
            damping=scenario.damping,
            dangling=scenario.dangling,
            personalization=scenario.personalization,
            start=None if is_uniform else scenario.start,
        )
        for line in (graph.description, *graph.notes):
            observer.note(line)
        plan = _plan(scenario, scheme, graph.pages)
        observer.planned(plan)
        job = Job(plan, planning.make_world(scenario, plan))
        result, batches = sharded.run_sharded(
            cluster, job, graph, observer.watch, recovery, with_stops=True
        )
        kept = first_rows(batches(), _SHARDED_TOP_PAGES if top_only else None)
        if len(kept) < graph.pages:
            notes = [*notes, f"The run keeps its top {len(kept):,} pages; --json prints them all."]
        facts = summary.Facts(graph.links, graph.cross_share, time.perf_counter() - began, notes)
        unknown = {name: pa.nulls(len(kept)) for name in ("reference", "group")}
        pages = pa.table({**dict(zip(kept.column_names, kept.columns, strict=True)), **unknown})
        pages = pages.select(PAGES.names).cast(PAGES)
        record = summary.make_record(scenario, plan, result, facts, pages, np.empty(0, int), None)
        observer.sharded_ranks(record.summary, batches())
    return _as_run(Labels(kept["page"].combine_chunks()), kept["rank"].to_numpy(), record)


def _plan(scenario: Scenario, scheme: type[Scheme], pages: int) -> Plan:
    groups = planning.count_groups(scenario.groups, pages, planning.default_groups())
    scenario.check_groups_exist(groups)
    return planning.make_plan(scenario, scheme, pages, groups)


def _assemble(shards: list[Shard], result: Result, scheme: type[Scheme]) -> tuple[Floats, Ints]:
    """The whole graph's ranks, or values, and the steps at which its pages stopped."""
    pages, total = shards[0].total_pages, result.outcome.total
    values, stopped_at = np.empty(pages), np.full(pages, -1)
    for shard, part in zip(shards, result.parts, strict=True):
        values[shard.pages] = part.values
        stopped_at[shard.pages] = -1 if part.stopped_at is None else part.stopped_at
    if scheme.ranks:  # an estimate of all zeros has the widest bound, which any ranks meet
        values = values / total if total > 0 else np.full(pages, 1 / pages)
    return values, stopped_at


def _as_run(labels: Labels, values: Floats, record: Record) -> Run:
    facts = {key: record.summary[key] for key in ("error_bound", "converged", "links")}
    return Run(Ranking(labels, values, **facts), record)


def drop_ignored_keys(scenario: Scenario) -> tuple[Scenario, type[Scheme], list[str]]:
    """The scenario without the keys that its scheme has no use for, the scheme, and the notes."""
    scheme = load_scheme(scenario.scheme)
    if scenario.address and scenario.runtime == "sim":
        raise InputError("address: the sim runtime runs in this process, and joins no cluster")
    ignored = planning.ignored_keys(scenario, scheme)
    name = getattr(scenario.scheme, "__name__", scenario.scheme)
    notes = [f"{key} is ignored: the scheme {name} does not use it." for key in ignored]
    defaults = {key: Scenario.model_fields[key].default for key in ignored}
    return scenario.model_copy(update=defaults), scheme, notes


def load_graph(scenario: Scenario, note: Callable[[str], None]) -> Graph:
    source, options = scenario.graph, read_options(scenario)
    if source is None:
        raise InputError("graph: missing")
    graph = generate(source) if isinstance(source, str) else None
    if graph is None and isinstance(source, str | os.PathLike):
        graph, description = read_described(source, options)
        for line in (description.line, *description.notes):
            note(line)
        return graph
    for key in READING_KEYS:
        if getattr(scenario, key):
            raise InputError(f"{key}: applies only to a graph that is read from a file")
    return as_graph(source) if graph is None else graph


def read_options(scenario: Scenario) -> ReadOptions:
    return ReadOptions(**{key: getattr(scenario, key) for key in READING_KEYS})


def _make_problem(
    graph: Graph, scenario: Scenario, scheme: type[Scheme], observer: Observer
) -> Problem:
    start = scenario.start
    if start is None and not scheme.ranks:
        start = "random"  # equal values would agree from the start
    if isinstance(start, str) and start == "random":
        start = 1 - np.random.default_rng(scenario.seed).random(graph.pages)
    elif isinstance(start, str) and start == "uniform":
        start = np.ones(graph.pages)
    problem = make_problem(
        graph,
        damping=scenario.damping,
        dangling=scenario.dangling,
        personalization=scenario.personalization,
        start=start,
        signed_start=not scheme.ranks,
        note=observer.note,
    )
    with calling(scheme, "check_graph"):
        scheme.check_graph(problem.graph)
    return problem


def _watched_pages(pages: int, reference: np.ndarray | None) -> np.ndarray:
    if pages <= SMALL_GRAPH_PAGES:
        return np.arange(pages)
    top = np.arange(10) if reference is None else np.argpartition(-reference, 10)[:10]
    return np.union1d(top, _PAPER_ROWS)
