"""Seeing inside a run of pages: a log of its events, and invariants that it must keep."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rayrank.arrays import Ints
from rayrank.errors import InputError, PageError, RunError
from rayrank.experiment.page_planning import Finder
from rayrank.pages.carrier import Carrier, program_of
from rayrank.pages.engine import Engine
from rayrank.pages.log import Log
from rayrank.pages.program import check_program
from rayrank.pages.snapshot import Snapshot
from rayrank.pipeline.in_driver import InDriver
from rayrank.pipeline.loaded import Loaded
from rayrank.runtimes.job import Job
from rayrank.scenario.keys import PageScenario
from rayrank.sharding.shard import Shard

_EVENTS_KEPT, _EVENTS_SHOWN, _LOGGED_MAX = 200, 6, 20_000_000
_TRIALS = 256  # how many moments of a step are tried at a time, to find where an invariant broke


class BrokenInvariantError(RunError):
    """`events` has those that led to it, and `snapshot` the moment just after the last."""

    def __init__(self, message: str, events: pa.Table, snapshot: Snapshot) -> None:
        super().__init__(message)
        self.events, self.snapshot = events, snapshot


class _Broken(NamedTuple):
    name: str
    reason: str = ""  # the text of its `assert`


class Inspector:
    """Owns the one engine of a run, logs for it, and checks the invariants after each step."""

    def __init__(self, scenario: PageScenario) -> None:
        if scenario.runtime != "sim" or scenario.groups not in (None, 1):
            raise InputError(
                f'{"invariants" if scenario.invariants else "log"}: needs runtime = "sim" and one '
                "group, which give the same run as any other"
            )
        self._scenario = scenario

    def _prepare(self, job: Job, graph: Loaded) -> None:
        assert isinstance(graph, InDriver)
        (program, settings), wanted = program_of(job.plan), self._scenario.log
        self._labels, self._message = graph.problem.graph.labels, check_program(program).message
        self._new_log = partial(Log, settings.world.step_ms, check_program(program).width)
        self._recent, self._log = self._new_log(), None
        if wanted is not None:
            places, pages = np.arange(graph.pages), None
            if wanted.pages is not None:
                named = Finder(self._scenario, graph).pages(wanted.pages, "log.pages")
                pages = named.holds(
                    places, settings.world.regions(places, graph.pages), graph.pages
                )
            to_ms = math.inf if wanted.to_ms is None else wanted.to_ms
            self._log = self._new_log(pages, (wanted.from_ms, to_ms))
        self._hearing: Log = self._recent
        self._new_engine = partial(Engine, graph.shards[0], settings, program, self._hear)

    def _begin(self) -> Engine:
        self.engine = self._new_engine()
        if (broken := self._broken()) is not None:
            raise self._failure(broken, self._recent)
        return self.engine

    def start(self, job: Job, graph: Loaded) -> Engine:
        self._prepare(job, graph)
        return self._begin()

    def attach(self, job: Job, graph: Loaded) -> Job:
        """The job, with a scheme that runs this inspector's engine."""
        self._prepare(job, graph)

        def make_engine(carrier: Carrier, shard: Shard, settings: object) -> Engine:
            return self._begin()

        def advance_to(carrier: Carrier, step: int) -> None:
            self.advance(step)

        members = {"make_engine": make_engine, "advance_to": advance_to}
        return replace(
            job, plan=replace(job.plan, scheme=type("Inspected", (job.plan.scheme,), members))
        )

    def advance(self, until: float) -> None:
        engine = self.engine
        while self._scenario.invariants and (began := float(engine.context["reached"])) < until:
            saved, self._hearing = copy.deepcopy(engine.save()), self._new_log()
            engine.advance(min(until, math.floor(began) + 1))
            if len(self._hearing) and (broken := self._broken()) is not None:
                raise self._find_break(broken, saved)
            self._recent.extend(self._hearing)
            self._recent.keep_last(_EVENTS_KEPT)
        engine.advance(until)

    def snapshot(self) -> Snapshot:
        return Snapshot(self.engine, self._labels)

    def logged(self) -> pa.Table | None:
        return None if self._log is None else self._log.columns().table(self._labels, self._message)

    def _hear(self, rows: Ints) -> None:
        if self._scenario.invariants:
            self._hearing.add(rows)
        if self._log is not None:
            self._log.add(rows)
            if len(self._log) > _LOGGED_MAX:
                raise InputError(
                    f"log: more than {_LOGGED_MAX:,} events. Narrow it with pages, from_ms or to_ms"
                )

    def _broken(self) -> _Broken | None:
        """The first invariant that does not hold now."""
        snapshot = self.snapshot()
        for name, holds in self._scenario.invariants.items():
            try:
                verdict = holds(snapshot)
                # A number could as well be the size of a discrepancy, so it is no verdict.
                if verdict is not None and np.asarray(verdict).dtype != bool:
                    raise TypeError(f"it must return True, False or None, not {verdict!r:.40}")
                if verdict is not None and not np.all(verdict):
                    return _Broken(name)
            except AssertionError as error:
                return _Broken(name, str(error).partition("\n")[0])
            except PageError:
                raise
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                raise RunError(
                    f"the invariant {name!r} failed at {snapshot.now:,.3f} ms: {cause}"
                ) from error
        return None

    def _find_break(self, broken: _Broken, saved: dict[str, object]) -> BrokenInvariantError:
        """Make the step again, and halt it at the first event that breaks an invariant."""
        after_events = np.nextafter(self._hearing.columns().time, math.inf)
        # The step's end counts too, since the mere passing of time can break an invariant.
        moments, self._log = np.union1d(after_events, self.engine.context["reached"]), None
        while True:
            self.engine.restore(saved)
            self._hearing, stride = self._new_log(), math.ceil(len(moments) / _TRIALS)
            for first in range(0, len(moments), stride):
                self.engine.advance(moments[first : first + stride][-1])
                if (found := self._broken()) is not None:
                    broken = found
                    break
            if stride == 1:
                self._recent.extend(self._hearing)
                return self._failure(broken, self._recent)
            moments = moments[first : first + stride]

    def _failure(self, broken: _Broken, log: Log) -> BrokenInvariantError:
        events = log.columns().take(slice(-_EVENTS_KEPT, None)).table(self._labels, self._message)
        snapshot, rows = self.snapshot(), events.to_pylist()
        # One event may send on hundreds of links, and the few that went wrong must be seen.
        last = [n for n, row in enumerate(rows) if row["time_ms"] == rows[-1]["time_ms"]]
        odd = [n for n in last if rows[n]["fate"] in ("lost", "duplicate", "ignored")]
        shown = sorted({*range(len(rows))[-_EVENTS_SHOWN:], *last[:1], *odd[:_EVENTS_SHOWN]})
        head = f"the invariant {broken.name!r} broke at {snapshot.now:,.3f} ms"
        head += f"{f' ({broken.reason})' if broken.reason else ''}, after these events:"
        return BrokenInvariantError(
            "\n".join([head, *(_in_words(rows[n]) for n in shown)]), events, snapshot
        )


def _in_words(event: dict[str, Any]) -> str:
    head = f"{event['time_ms']:12,.3f} ms  {event['kind']:8}"
    if event["fate"] is None:
        return f"{head}{event['from']!r}"
    fields = (event["contents"] or {}).items()
    contents = ", ".join(f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v}" for k, v in fields)
    return f"{head}{event['from']!r} to {event['to']!r} ({contents:.200}): {event['fate']}"
