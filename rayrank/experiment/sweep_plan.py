"""From a scenario file to a sweep's runs: each one checked, and named after all that decides it."""

import hashlib
import inspect
import json
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rayrank._version import __version__
from rayrank.errors import InputError
from rayrank.experiment import planning
from rayrank.experiment.emulate import drop_ignored_keys, source_of
from rayrank.files.sources import is_sharded
from rayrank.graph.graph import Graph
from rayrank.inputs.problem import make_problem
from rayrank.pipeline.loaded import count_groups
from rayrank.pipeline.source import read_graph_of
from rayrank.scenario.grid import combinations, read_grid, spell_settings, with_settings
from rayrank.scenario.keys import (
    DATA_KEYS,
    READING_KEYS,
    Scenario,
    is_scenario_file,
    make_scenario,
    names_a_file,
    read_scenario_keys,
)
from rayrank.schemes.base import Scheme
from rayrank.schemes.registry import calling
from rayrank.uris import refuse_uri, without_secrets

_NAME_DIGITS = 12


class Point(NamedTuple):
    """One combination. Those that differ only in keys that are ignored share a `run`."""

    run: str
    settings: dict[str, Any]
    scenario: Scenario


@dataclass(frozen=True)
class SweepPlan:
    keys: dict[str, Any]  # the file's, with `[sweep]` flat
    address: str | None
    points: list[Point]
    #: The files that the runs read, by path. They travel with the runs, so the workers need no
    #: shared disk, and a file that changes meanwhile cannot mix two graphs.
    files: dict[str, bytes]
    folder: str  # the scenario's, where a plug-in may be


def plan_sweep(path: str | os.PathLike[str], note: Callable[[str], None]) -> SweepPlan:
    """Raise `InputError` if any combination could not start."""
    if not is_scenario_file(path):
        name = without_secrets(path)
        raise InputError(f"{name}: a sweep needs a scenario, a .toml file with a [sweep] table")
    keys, notes = read_scenario_keys(path)
    inputs = _Inputs(note)
    for line in notes:
        note(line)
    try:
        grid = read_grid(keys.pop("sweep", None))
        address = make_scenario({"address": keys.pop("address", None)}).address
        # Mistakes in the keys come first, as they are found without reading a graph.
        scenarios = [(_public(each), _scenario(keys, each)) for each in combinations(grid)]
        points = [inputs.point(settings, scenario) for settings, scenario in scenarios]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    folder = str(Path(path).absolute().parent)
    public = {**_public(keys), "sweep": _public(grid)}
    return SweepPlan(public, address, points, inputs.files, folder)


def _public(keys: dict[str, Any]) -> dict[str, Any]:
    """A scenario's keys, or their lists of swept values, as they may be shown and stored."""

    def cleaned(value: Any) -> Any:
        return list(map(cleaned, value)) if isinstance(value, list) else without_secrets(value)

    return {key: cleaned(value) if key in DATA_KEYS else value for key, value in keys.items()}


def _scenario(keys: dict[str, Any], settings: dict[str, Any]) -> Scenario:
    combined = with_settings(keys, settings)
    try:
        return make_scenario(combined)
    except InputError as error:
        raise _in_run(error, _public(settings)) from None


def _in_run(error: InputError, settings: dict[str, Any]) -> InputError:
    return InputError(f"{error} (in the run with {spell_settings(settings)})")


class _Inputs:
    """Reads each graph, file and plug-in once, however many runs use it."""

    def __init__(self, note: Callable[[str], None]) -> None:
        self.files: dict[str, bytes] = {}
        self._say = note
        self._said: set[str] = set()
        self._graphs: dict[str, Graph] = {}
        self._problems: set[str] = set()
        self._digests: dict[Any, str] = {}

    def point(self, settings: dict[str, Any], given: Scenario) -> Point:
        try:
            scenario, scheme, notes = drop_ignored_keys(given)
            for line in notes:
                self._note(line)
            sources = {key: self._digest(key, getattr(scenario, key)) for key in DATA_KEYS}
            # The default depends on the cores, so it is settled here and not by each worker.
            groups = {"groups": self._count_groups(scenario, scheme)}
        except InputError as error:
            raise _in_run(error, settings) from None
        keys = scenario.model_dump(exclude_unset=True, exclude=set(DATA_KEYS)) | groups | sources
        identity = _text([__version__, self._code_digest(scheme), keys])
        run = hashlib.sha256(identity.encode()).hexdigest()[:_NAME_DIGITS]
        return Point(run, settings, given.model_copy(update=groups))

    def _note(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._say(text)

    def _count_groups(self, scenario: Scenario, scheme: type[Scheme]) -> int | str:
        if isinstance(scenario.graph, str) and is_sharded(scenario.graph):
            if scenario.runtime == "sim":
                raise InputError('graph: a folder, a pattern or a URI needs runtime = "ray"')
            groups = scenario.groups or planning.default_groups()
        else:
            pages = self._checked_graph(scenario, scheme).pages
            groups = count_groups(scenario.groups, pages, planning.default_groups)
        if isinstance(groups, int):
            scenario.check_groups_exist(groups)
        return groups

    def _checked_graph(self, scenario: Scenario, scheme: type[Scheme]) -> Graph:
        source = _text([getattr(scenario, key) for key in ("graph", *READING_KEYS)])
        if source not in self._graphs:
            self._graphs[source] = read_graph_of(source_of(scenario, scheme), self._note)
        keys = {key: getattr(scenario, key) for key in ("dangling", "personalization", "start")}
        if keys["start"] in ("random", "uniform"):
            keys["start"] = None
        graph, problem = self._graphs[source], _text([source, keys, scenario.scheme])
        if problem not in self._problems:
            self._problems.add(problem)
            made = make_problem(graph, **keys, signed_start=not scheme.ranks, note=self._note)
            with calling(scheme, "check_graph"):
                scheme.check_graph(made.graph)
        return graph

    def _digest(self, key: str, value: Any) -> Any:
        """What a data key holds. A file counts by its name, which tells its format, and content."""
        if not names_a_file(key, value):
            return value
        if value == "-":
            raise InputError(f"{key}: a sweep cannot read standard input; name a file")
        if value not in self._digests:
            is_parts = key == "graph" and is_sharded(value)
            content = _listing(value) if is_parts else self._read(key, value)
            self._digests[value] = hashlib.sha256(content).hexdigest()
        return [Path(without_secrets(value)).name, self._digests[value]]

    def _read(self, key: str, path: str) -> bytes:
        refuse_uri(path, f"a sweep sends its {key} along with each run")
        if os.path.exists(path) and not os.path.isfile(path):  # noqa: PTH110, PTH113 (never raise)
            raise InputError(f"{key}: {path}: a sweep needs a regular file")
        try:
            self.files[path] = Path(path).read_bytes()
        except (OSError, ValueError) as error:
            raise InputError(f"{key}: {path}: {getattr(error, 'strerror', error)}") from None
        return self.files[path]

    def _code_digest(self, scheme: type[Scheme]) -> str:
        """Of the files that define the scheme and its bases."""
        if scheme not in self._digests:
            digest = hashlib.sha256()
            for base in scheme.__mro__:
                with suppress(TypeError, OSError):  # `object` has no file
                    digest.update(Path(inspect.getfile(base)).read_bytes())
            self._digests[scheme] = digest.hexdigest()
        return self._digests[scheme]


def _listing(source: str) -> bytes:
    """A graph in many files is too large to read here, so its sizes and times stand for it."""
    from rayrank.files.listing import list_files

    files, _ = list_files(source)
    return _text([(file.path, file.size, file.modified_ns) for file in files]).encode()


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=str)
