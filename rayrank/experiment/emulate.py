"""Running a scenario: `emulate`, and the `Run` that it returns."""

import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from rayrank.experiment import summary
from rayrank.experiment.preparing import (
    drop_ignored_keys,
    naming_pages,
    prepare,
    scenario_from,
)
from rayrank.experiment.run import Run
from rayrank.experiment.stall import Stall
from rayrank.graph.ranking import Ranking
from rayrank.pipeline.launch import Launch, Recovery
from rayrank.pipeline.source import warn_of_note
from rayrank.protocol.plan import Plan
from rayrank.protocol.trace import Row
from rayrank.scenario.keys import (
    PageScenario,
    Scenario,
)

if TYPE_CHECKING:
    from rayrank.experiment.inside import Inspector

_SHARDED_TOP_PAGES = 1000


class Observer:
    """Hears how a run is going. This one says nothing."""

    def note(self, text: str) -> None:
        """Something that the user may want to know before the run ends."""

    def assumed(self, text: str) -> None:
        """What was understood of the input files."""
        self.note(text)

    def planned(self, plan: Plan) -> None:
        """The settings are good, and the runtime is about to start."""

    def watch(self, rows: list[Row]) -> bool:
        """Called often with the trace so far. True interrupts the run, which still has results."""
        return False

    def sharded_ranks(self, summary: dict[str, Any], batches: Iterable[pa.RecordBatch]) -> None:
        """The only chance to read all the ranks of a graph in many files, highest first."""


class _Warner(Observer):
    def assumed(self, text: str) -> None:
        warn_of_note(text)


def emulate(graph: Any, **keys: Any) -> Run:
    """Run a scheme on an emulated network of groups, or with `level="pages"` of pages.

    `graph` is anything that `pagerank` takes, or the path of a scenario file. The keywords are a
    scenario's keys, with dicts for its tables: `emulate("paper:1000", runtime="sim", groups=4,
    network={"loss": 0.1})`. `scheme` may also be a subclass of `Scheme` or of `Page`.

    Raises `InputError` for a bad graph or setting, and `RunError` if a scheme raises. A run that
    misses its tolerance is returned, with `summary["converged"]` false.
    """
    return run_scenario(scenario_from(graph, keys), _Warner())


def run_scenario(
    scenario: Scenario, observer: Observer, recovery: Recovery | None = None, top_only: bool = False
) -> Run:
    """With `top_only`, the run of a graph in many files keeps only its highest pages."""
    began = time.perf_counter()
    scenario, scheme, notes = drop_ignored_keys(scenario)
    with Launch(scenario.runtime, scenario.address, recovery) as launch:
        for note in notes:
            observer.note(note)
        inspector = inspector_for(scenario)
        graph, job = prepare(scenario, scheme, launch, observer.assumed)
        observer.planned(job.plan)
        stall = Stall(job.plan)

        def watch(rows: list[Row]) -> bool:
            if news := stall.notice(rows):
                observer.note(news)
            return observer.watch(rows)

        with naming_pages(graph):
            watched = job if inspector is None else inspector.attach(job, graph)
            finished = graph.run(watched, watch, with_stops=True)
        stall.notice(finished.result.trace.rows)

        pages = finished.pages(_SHARDED_TOP_PAGES if top_only else None)
        if (kept := len(pages.values)) < graph.pages:
            notes = [*notes, f"The run keeps its top {kept:,} pages; --json prints them all."]
        facts = summary.Facts(graph, time.perf_counter() - began, notes, stall.note)
        record = summary.make_record(scenario, job, finished.result, facts, pages)
        if finished.batches is not None:
            observer.sharded_ranks(record.summary, finished.batches())
    known = {key: record.summary[key] for key in ("error_bound", "converged", "links")}
    ranking = Ranking(pages.labels, record.pages["rank"].to_numpy(), **known)
    return Run(ranking, record, inspector and inspector.logged())


def inspector_for(scenario: Scenario) -> "Inspector | None":
    if not (isinstance(scenario, PageScenario) and (scenario.log or scenario.invariants)):
        return None
    from rayrank.experiment.inside import Inspector

    return Inspector(scenario)
