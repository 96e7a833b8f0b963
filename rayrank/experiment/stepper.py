"""`rayrank.Stepper`: a run of pages that moves only when it is told to."""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from rayrank.errors import InputError
from rayrank.experiment.inside import Inspector
from rayrank.experiment.preparing import drop_ignored_keys, naming_pages, prepare, scenario_from
from rayrank.pages.layout import ARRIVAL
from rayrank.pages.snapshot import Columns
from rayrank.pipeline.launch import Launch
from rayrank.pipeline.source import warn_of_note
from rayrank.scenario.keys import PageScenario


class Stepper:
    """Takes what `emulate` takes, and gives the same run, with `level="pages"` in `sim`.

    It stands at time 0 with every page started. It has no end, so `steps` and `tol` play no part.
    """

    def __init__(self, graph: Any, **keys: Any) -> None:
        fixed = {"level": "pages", "runtime": "sim", "address": None, "groups": 1}
        scenario, scheme, _ = drop_ignored_keys(scenario_from(graph, {"log": True} | keys | fixed))
        assert isinstance(scenario, PageScenario)
        self._step_ms, self._inspector = scenario.step_ms, Inspector(scenario)
        self._graph, job = prepare(scenario, scheme, Launch("sim"), warn_of_note)
        with naming_pages(self._graph):
            self._engine = self._inspector.start(job, self._graph)

    @property
    def now(self) -> float:
        """The time in milliseconds. Every earlier event has happened."""
        return self._inspector.snapshot().now

    @property
    def labels(self) -> list[Any]:
        return self._inspector.snapshot().labels

    @property
    def pages(self) -> Columns:
        """For each declared attribute, an array over the pages."""
        with naming_pages(self._graph):
            return self._inspector.snapshot().pages

    @property
    def links(self) -> Columns:
        return self._inspector.snapshot().links

    @property
    def in_flight(self) -> Columns:
        return self._inspector.snapshot().in_flight

    @property
    def events(self) -> pa.Table | None:
        """The log so far. None with `log=False`."""
        return self._inspector.logged()

    def step(self, steps: int = 1) -> None:
        """Go on to the end of so many more steps."""
        self._go_to(math.floor(self._engine.context["reached"]) + steps, "steps")

    def run_until(self, time_ms: float) -> None:
        self._go_to(time_ms / self._step_ms, "time_ms")

    def next_event(self) -> bool:
        """Go to just after the next tick, timer or arrival, or a page's going down or up.

        Returns False if there is none left.
        """
        engine, before = self._engine, self._signs()
        while self._signs() == before:  # the engine also wakes for a tick that a page misses
            arrivals = engine.in_flight()[:, ARRIVAL].view(np.float64)
            time = min(arrivals.min(initial=math.inf), engine.memory.nodes["due"].min())
            if time == math.inf:
                return False
            self._go_to(math.nextafter(time, math.inf), "time")
        return True

    def __repr__(self) -> str:
        counts = self._engine.counts()
        facts = f"{counts.events:,} events, {counts.in_flight:,} messages in flight"
        return f"<Stepper at {self.now:,.3f} ms: {facts}>"

    def _signs(self) -> tuple[Any, ...]:
        """Every event changes one of these."""
        counts, conditions = self._engine.counts(), self._engine.memory.nodes["condition"]
        return counts.events, counts.delivered, counts.lost, conditions.tobytes()

    def _go_to(self, step: float, name: str) -> None:
        if not self._engine.context["reached"] <= step < math.inf:
            raise InputError(
                f"{name}: the run is at {self.now:g} ms, and goes only to a later time"
            )
        with naming_pages(self._graph):
            self._inspector.advance(step)
