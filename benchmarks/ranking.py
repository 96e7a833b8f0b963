"""The sections on ranking: against the peers, in memory use, as the graph grows, and on Ray."""

import json
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from pyarrow import parquet

from benchmarks.graphs import GraphFile, generated, tenth_of
from benchmarks.harness import (
    MB,
    RAYRANK,
    Report,
    Trial,
    in_turn,
    median,
    peak,
    repeat,
    run_process,
)
from benchmarks.peers import PEERS
from benchmarks.reference import TOL

LARGE_LINKS = 10_000_000  # from here on, start-up no longer hides the work
HUGE_SCALE = 23  # 114 million links


def in_memory(report: Report, graphs: list[GraphFile]) -> None:
    """`pagerank` on a SciPy matrix, preparation counted; the peers' graph building is not."""
    speedups = []
    for graph in graphs:
        report.note(str(graph))
        theirs = {name: _in_memory_trials(name, graph) for name in _installed_peers(report)}
        best = _fastest(theirs)
        ours = _in_memory_trials("rayrank", graph)
        for _ in range(2):  # in turn, since the machine's speed drifts
            theirs[best] += _in_memory_trials(best, graph)
            ours += _in_memory_trials("rayrank", graph)
        report.timing("rayrank", ours)
        alone = _in_memory_trials("rayrank", graph, NUMBA_NUM_THREADS="1")
        report.timing("rayrank, one thread", alone, _times(alone, ours))
        for name, trials in theirs.items():
            report.timing(name, trials, _peer_remark(name, graph, trials, ours))
        best = _fastest(theirs)
        speedups.append(median(theirs[best]) / median(ours))
        report.target(f"In memory, {graph.name}: speed over {best}", speedups[-1], ">", 1)
    report.target("In memory: geometric mean", statistics.geometric_mean(speedups), "≥", 2)


def whole_process(report: Report, graphs: list[GraphFile]) -> None:
    """`rayrank rank FILE` against each peer's script, from file to ranks."""
    for graph in graphs:
        report.note(str(graph))
        scripts = {name: partial(_peer_script, name, graph) for name in _installed_peers(report)}
        theirs = {name: repeat(script, slow_once=True) for name, script in scripts.items()}
        best = _fastest(theirs)
        ours, theirs[best] = in_turn(_ranking(graph), scripts[best])
        report.timing("rayrank", ours)
        for name, trials in theirs.items():
            report.timing(name, trials, _peer_remark(name, graph, trials, ours))
        speedup = median(theirs[_fastest(theirs)]) / median(ours)
        relation, goal = ("≥", 3) if graph.reference.links >= LARGE_LINKS else (">", 1)
        report.target(f"Whole process, {graph.name}: speed over best peer", speedup, relation, goal)


def memory(report: Report, graphs: list[GraphFile]) -> None:
    """Peak memory of `rayrank rank FILE`, against 24 bytes a link plus 300 MB."""
    for graph in graphs:
        limit = 24 * graph.reference.links / MB + 300
        used = peak(_rank_trials(graph)) / MB
        report.target(f"Peak memory, {graph.name}", used, "≤", limit, " MB")


def scaling(report: Report, scale: int) -> None:
    """`rayrank rank FILE` on ten times the links."""
    large = generated("web", scale)
    small = tenth_of(large)
    for graph in (small, large):
        report.note(str(graph))
        report.timing("whole process", _rank_trials(graph))
        report.timing("in memory", _in_memory_trials("rayrank", graph))
    before, after = _rank_trials(small), _rank_trials(large)
    name = f"Ten times the links, up to {large.name}"
    report.target(f"{name}: time", median(after) / median(before), "≤", 15)
    report.target(f"{name}: memory", peak(after) / peak(before), "≤", 11)


def huge(report: Report) -> None:
    """100 million links. Making and checking this graph takes minutes and about 10 GB."""
    scaling(report, HUGE_SCALE)
    memory(report, [generated("web", HUGE_SCALE)])


def on_ray(report: Report, scale: int) -> None:
    """`rank --runtime ray --groups 2`, Ray's start and stop aside, against one process."""
    graph = generated("web", scale)
    report.note(str(graph))

    def trial(*flags: str) -> Trial:
        with _scratch("ranks.parquet") as out:
            process = run_process(*RAYRANK, "rank", graph.path, "-o", out, *flags)
            error, fields = _check_rank_file(graph, out)
        return Trial(process.seconds - fields.get("startup_seconds", 0), error=error)

    local, actors = in_turn(trial, partial(trial, "--runtime", "ray", "--groups", "2"))
    report.timing("one process", local)
    report.timing("two groups on Ray", actors)
    name = f"On Ray, {graph.name}: time over one process"
    report.target(name, median(actors) / median(local), "≤", 2)


def _fastest(trials: dict[str, list[Trial]]) -> str:
    """Ask again after timing one anew: it may have lost its lead."""
    return min(trials, key=lambda name: median(trials[name]))


def _installed_peers(report: Report) -> Iterator[str]:
    for name, peer in PEERS.items():
        if find_spec(peer.module):
            yield name
        else:
            report.note(f"  {name} is skipped: install it with `pip install -e '.[bench]'`")


def _in_memory_trials(who: str, graph: GraphFile, **env: str) -> list[Trial]:
    process = run_process(sys.executable, "-m", "benchmarks.in_memory", who, graph.path, env=env)
    return [Trial(**trial) for trial in json.loads(process.stdout)]


@cache
def _rank_trials(graph: GraphFile) -> list[Trial]:
    return repeat(_ranking(graph))


@cache
def _ranking(graph: GraphFile) -> Callable[[], Trial]:
    """The plain command shows only the top pages, so a first, untimed run writes all to check."""
    with _scratch("ranks.parquet") as out:
        run_process(*RAYRANK, "rank", graph.path, "-o", out)
        error, _ = _check_rank_file(graph, out)
    return lambda: run_process(*RAYRANK, "rank", graph.path).trial(error)


def _check_rank_file(graph: GraphFile, path: Path) -> tuple[float, dict[str, Any]]:
    """Its error, which must be within the bound that it states, and its other fields."""
    table = parquet.read_table(path)
    fields = json.loads(table.schema.metadata[b"rayrank"])
    ranks = table["page"].cast("int64"), table["rank"]
    limit = min(TOL, fields["error_bound"])
    return graph.reference.check_labelled("rayrank", *ranks, limit), fields


def _peer_script(name: str, graph: GraphFile) -> Trial:
    with _scratch("ranks.npy") as out:
        arguments = name, graph.path, graph.reference.loosest_tolerance, out
        process = run_process(sys.executable, "-m", "benchmarks.peers", *arguments)
        return process.trial(graph.reference.check(name, np.load(out)))


def _times(trials: list[Trial], ours: list[Trial]) -> str:
    return f"{median(trials) / median(ours):5.1f}×"


def _peer_remark(name: str, graph: GraphFile, trials: list[Trial], ours: list[Trial]) -> str:
    setting = f"  tolerance {graph.reference.loosest_tolerance:.1e}"
    return _times(trials, ours) + (setting if PEERS[name].has_tolerance else "")


@contextmanager
def _scratch(name: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / name
