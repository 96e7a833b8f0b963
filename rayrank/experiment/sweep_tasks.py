"""A sweep's runs as Ray tasks: how many at once, and what follows a worker's death."""

import sys
import tempfile
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import ray
from ray.exceptions import RayError, RayTaskError

from rayrank.errors import InputError, RunError
from rayrank.experiment.emulate import Observer, run_scenario
from rayrank.experiment.sweep_plan import Point, SweepPlan
from rayrank.results.record import Record
from rayrank.runtimes.ray.session import live_nodes
from rayrank.scenario.grid import spell_settings
from rayrank.scenario.keys import DATA_KEYS, Scenario

ATTEMPTS = 2
_TURN_SECONDS = 0.1
_RECOUNT_SECONDS = 10.0


def sweep_run(scenario: Scenario, folder: str, **files: bytes) -> Record | str:
    """Runs on a worker. `files` has the content of each key that names one. Text is a failure."""
    if folder not in sys.path:
        sys.path.append(folder)
    with tempfile.TemporaryDirectory(prefix="rayrank-") as scratch:
        copies = {key: Path(scratch, key, Path(getattr(scenario, key)).name) for key in files}
        local = scenario.model_copy(update={key: str(path) for key, path in copies.items()})
        try:
            for key, path in copies.items():
                path.parent.mkdir()
                path.write_bytes(files[key])
            record = run_scenario(local, Observer(), top_only=True).record
        except (InputError, RunError) as error:
            return str(error)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
    originals = {key: getattr(scenario, key) for key in files if key in record.scenario}
    return replace(record, scenario=record.scenario | originals)


class Tasks:
    """Call `turn` until `busy` is false, and `cancel` in any case. Ray must be ready."""

    def __init__(self, plan: SweepPlan, points: list[Point], note: Callable[[str], None]) -> None:
        self._plan, self._note = plan, note
        # Runs on actors go last, so that they do not wait among the others for free cores.
        self._waiting = deque(sorted(points, key=lambda point: point.scenario.runtime == "ray"))
        self._running: dict[ray.ObjectRef, Point] = {}
        self._files = {path: ray.put(content) for path, content in plan.files.items()}
        self._deaths: Counter[str] = Counter()
        self._task = ray.remote(max_retries=0)(sweep_run)
        self._cores, self._recount_at = 0, 0.0

    @property
    def busy(self) -> bool:
        return bool(self._waiting or self._running)

    def turn(self) -> Iterator[tuple[Point, Record | str]]:
        """Start what fits, wait briefly, and yield each run that has ended, or why it failed."""
        if time.monotonic() >= self._recount_at:  # a cluster may grow or shrink
            self._cores = int(sum(node.cpus for node in live_nodes()))
            self._recount_at = time.monotonic() + _RECOUNT_SECONDS
        while self._waiting and self._has_room(self._waiting[0]):
            self._start(self._waiting.popleft())
        calls = list(self._running)
        ray.wait(calls, timeout=_TURN_SECONDS)
        for call in ray.wait(calls, num_returns=len(calls), timeout=0)[0]:
            point = self._running.pop(call)
            if (outcome := self._outcome(point, call)) is not None:
                yield point, outcome

    def cancel(self) -> None:
        """A run's actors die with its worker."""
        for call in self._running:
            ray.cancel(call, force=True)

    def _has_room(self, point: Point) -> bool:
        """Simulations queue in Ray, which keeps the cores busy and lets a cluster grow.

        Actors run in real time and reserve no cores, so they are counted here, one a group.
        """
        if point.scenario.runtime == "sim":
            return len(self._running) < 2 * max(self._cores, 1)
        wanted = sum(map(self._cores_of, [point, *self._running.values()]))
        return not self._running or wanted <= self._cores

    def _cores_of(self, point: Point) -> int:
        if point.scenario.runtime == "sim":
            return 1
        return point.scenario.groups if isinstance(point.scenario.groups, int) else self._cores

    def _start(self, point: Point) -> None:
        named = {key: getattr(point.scenario, key) for key in DATA_KEYS}
        files = {
            key: self._files[path]
            for key, path in named.items()
            if isinstance(path, str) and path in self._files
        }
        # A run on actors only waits, and its loading tasks may need every core.
        cpus = min(self._cores, 1) if point.scenario.runtime == "sim" else 0
        task = self._task.options(num_cpus=cpus)
        self._running[task.remote(point.scenario, self._plan.folder, **files)] = point

    def _outcome(self, point: Point, call: ray.ObjectRef) -> Record | str | None:
        try:
            outcome: Record | str = ray.get(call)
        except RayTaskError as error:
            return f"{type(error.cause).__name__}: {error.cause}"
        except RayError as error:
            self._deaths[point.run] += 1
            if self._deaths[point.run] >= ATTEMPTS:
                return f"its worker died {ATTEMPTS} times ({type(error).__name__})"
            self._note(f"A worker died; starting again with {spell_settings(point.settings)}.")
            self._waiting.appendleft(point)
            return None
        return outcome
