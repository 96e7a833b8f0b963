"""Running a scenario: `emulate`, and the `Run` that it returns."""

import html
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from rayrank.arrays import Floats
from rayrank.errors import InputError
from rayrank.experiment import planning, summary
from rayrank.files.readers import ReadOptions
from rayrank.graph.generators import generate
from rayrank.graph.labels import Labels
from rayrank.graph.ranking import Ranking
from rayrank.pipeline.in_driver import InDriver
from rayrank.pipeline.launch import Launch, Recovery
from rayrank.pipeline.load import load
from rayrank.pipeline.loaded import Grouping, Loaded
from rayrank.pipeline.source import Drawn, Source
from rayrank.protocol.plan import Plan
from rayrank.protocol.trace import Row, Yardstick
from rayrank.results.record import SMALL_GRAPH_PAGES, Record
from rayrank.runtimes.job import Job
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
    began = time.perf_counter()
    scenario, scheme, notes = drop_ignored_keys(scenario)
    with Launch(scenario.runtime, scenario.address, recovery) as launch:
        for note in notes:
            observer.note(note)
        if scenario.groups is None:
            scenario.check_groups_exist(planning.default_groups())
        grouping = Grouping(scenario.groups, scenario.partition, planning.default_groups)
        graph = load(source_of(scenario, scheme), grouping, launch, observer.note)
        job = _make_job(scenario, scheme, graph)
        observer.planned(job.plan)
        finished = graph.run(job, observer.watch, with_stops=True)

        pages = finished.pages(_SHARDED_TOP_PAGES if top_only else None)
        if (kept := len(pages.values)) < graph.pages:
            notes = [*notes, f"The run keeps its top {kept:,} pages; --json prints them all."]
        facts = summary.Facts(graph, time.perf_counter() - began, notes)
        record = summary.make_record(scenario, job, finished.result, facts, pages)
        if finished.batches is not None:
            observer.sharded_ranks(record.summary, finished.batches())
    return _as_run(pages.labels, pages.values, record)


def _make_job(scenario: Scenario, scheme: type[Scheme], graph: Loaded) -> Job:
    scenario.check_groups_exist(graph.groups)
    plan, yardstick = planning.make_plan(scenario, scheme, graph.pages, graph.groups), None
    if isinstance(graph, InDriver):  # only then can one process measure the whole estimate
        with calling(scheme, "check_graph"):
            scheme.check_graph(graph.problem.graph)
        plan, problem = replace(plan, reports_estimates=True), replace(graph.problem, start=None)
        reference = solve(problem, _REFERENCE_TOL).scores if scheme.ranks else None
        watched = _watched_pages(graph.pages, reference)
        yardstick = Yardstick([shard.pages for shard in graph.shards], reference, watched)
    return Job(plan, planning.make_world(scenario, plan), yardstick)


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


def source_of(scenario: Scenario, scheme: type[Scheme]) -> Source:
    graph, start = scenario.graph, scenario.start
    if graph is None:
        raise InputError("graph: missing")
    if start is None and not scheme.ranks:
        start = "random"  # equal values would agree from the start
    if isinstance(start, str) and start in ("random", "uniform"):
        start = Drawn(scenario.seed if start == "random" else None)
    return Source(
        (generate(graph) if isinstance(graph, str) else None) or graph,
        ReadOptions(**{key: getattr(scenario, key) for key in READING_KEYS}),
        scenario.damping,
        scenario.dangling,
        scenario.personalization,
        start,
        signed_start=not scheme.ranks,
    )


def _watched_pages(pages: int, reference: np.ndarray | None) -> np.ndarray:
    if pages <= SMALL_GRAPH_PAGES:
        return np.arange(pages)
    top = np.arange(10) if reference is None else np.argpartition(-reference, 10)[:10]
    return np.union1d(top, _PAPER_ROWS)
