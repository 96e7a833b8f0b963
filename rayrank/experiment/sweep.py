"""Running a sweep: take the runs that are stored already, make the others, and keep the table."""

import time
from pathlib import Path
from typing import Any

from rayrank.errors import InputError
from rayrank.experiment.sweep_plan import Point, SweepPlan
from rayrank.graph.graph import counted
from rayrank.results import store
from rayrank.results.record import Record
from rayrank.runtimes.ray.session import ray_session
from rayrank.scenario.grid import spell_settings

#: A run's summary with `run` and `settings`, or those two and `error`.
Row = dict[str, Any]

_STORE_EVERY_SECONDS = 5.0


class SweepObserver:
    """Hears how a sweep is going. This one says nothing."""

    def note(self, text: str) -> None:
        """Something that the user may want to know before the sweep ends."""

    def watch(self, ended: int, total: int) -> bool:
        """Called often once runs have begun. True interrupts the sweep, which keeps those ended."""
        return False


def run_sweep(
    plan: SweepPlan,
    observer: SweepObserver,
    out: store.Directory | None = None,
    address: str | None = None,
) -> list[Row]:
    """The rows of the runs that ended, in the plan's order."""
    if out is not None:
        store.check_out(out, "sweep")
    results = _Results(plan, None if out is None else Path(out), observer)
    missing = results.take_stored()
    if missing:
        with ray_session(address or plan.address):
            _run_missing(plan, missing, results, observer)
    else:
        results.store_table()
    return results.rows()


def _run_missing(
    plan: SweepPlan, missing: list[Point], results: "_Results", observer: SweepObserver
) -> None:
    from rayrank.experiment.sweep_tasks import Tasks

    tasks = Tasks(plan, missing, observer.note)
    store_at = 0.0
    try:
        while tasks.busy and not observer.watch(results.ended, len(plan.points)):
            if time.monotonic() >= store_at:
                results.store_table()
                store_at = time.monotonic() + _STORE_EVERY_SECONDS
            for point, outcome in tasks.turn():
                results.add(point, outcome)
    finally:
        tasks.cancel()
    results.store_table()


class _Results:
    """A run is stored the moment that it ends. The table only sums up, and may lag behind."""

    def __init__(self, plan: SweepPlan, out: Path | None, observer: SweepObserver) -> None:
        self.ended = 0
        self._plan, self._out, self._observer = plan, out, observer
        self._outcomes: dict[str, Row] = {}
        self._points: dict[str, list[Point]] = {}
        for point in plan.points:
            self._points.setdefault(point.run, []).append(point)
        self._stored_at: int | None = None

    def take_stored(self) -> list[Point]:
        """Return a point for each run that is still to be made."""
        if self._out is not None:
            runs = self._out / store.RUNS
            for run in self._points:
                try:
                    self._keep(run, store.load_run(runs / run).summary)
                except InputError:
                    store.check_out(runs / run)
            total = len(self._plan.points)
            if self.ended:
                self._observer.note(f"Already in {self._out}: {self.ended:,} of {total:,} runs.")
            found = (path.parent.name for path in runs.glob("*/summary.json"))
            if others := sum(name not in self._points for name in found):
                self._observer.note(
                    "Not used, as their settings or files differ: "
                    f"{counted(others, 'earlier run')} in {runs}."
                )
        return [points[0] for run, points in self._points.items() if run not in self._outcomes]

    def add(self, point: Point, outcome: Record | str) -> None:
        if isinstance(outcome, str):
            self._observer.note(f"The run with {spell_settings(point.settings)} failed: {outcome}")
            self._keep(point.run, {"error": outcome})
            return
        if self._out is not None:
            store.store_run(self._out / store.RUNS / point.run, outcome)
        self._keep(point.run, outcome.summary)

    def rows(self) -> list[Row]:
        return [
            {"run": point.run, "settings": point.settings, **self._outcomes[point.run]}
            for point in self._plan.points
            if point.run in self._outcomes
        ]

    def store_table(self) -> None:
        if self._out is not None and self._stored_at != self.ended:
            store.store_sweep(self._out, self._plan.keys, self.rows())
            self._stored_at = self.ended

    def _keep(self, run: str, outcome: Row) -> None:
        self._outcomes[run] = outcome
        self.ended += len(self._points[run])
