"""The sections on ranking: against the peers, in memory use, as the graph grows, and on Ray."""

import json
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path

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
from benchmarks.in_memory import contender
from benchmarks.nodes import NODES, local_cluster
from benchmarks.peers import PEERS
from benchmarks.reference import TOL
from rayrank.machine import cores

THREADED_LINKS = 3_000_000  # from here on, a second thread is expected to pay
HUGE_SCALE = 23  # over 100 million links
# A peer whose first try is this much slower than the best peer's gets no further turns.
HOPELESS = 1.4
WARM_UP_SECONDS_MAX = 2.0  # a try that takes longer owes little to a cold start
NODE_CPUS = 32

Contender = Callable[[], Trial]


def prepare(report: Report, graphs: list[GraphFile]) -> None:
    """Make and keep the graphs and their references, and compile the kernels. It times nothing."""
    for graph in graphs:
        _rank_file(graph)
        report.note(str(graph))


def in_memory(report: Report, graphs: list[GraphFile]) -> None:
    """`pagerank` on a SciPy matrix, preparation counted; the peers' graph building is not."""
    speedups = []
    for graph in graphs:
        report.note(str(graph))
        with ExitStack() as processes:
            peers, tries = {}, {}
            for name in _installed_peers(report):  # one by one, so that none builds while one runs
                peers[name] = processes.enter_context(contender(name, graph))
                tries[name] = _first_try(peers[name])
            ours = processes.enter_context(contender("rayrank", graph))
            alone = processes.enter_context(contender("rayrank", graph, NUMBA_NUM_THREADS="1"))
            ours(), alone()
            (both, one), theirs = _contest([ours, alone], peers, tries)
        report.timing("rayrank", both)
        report.timing("rayrank, one thread", one, _times(one, both))
        best, speedup = _report_peers(report, graph, theirs, both)
        speedups.append(speedup)
        report.target(f"In memory, {graph.name}: speed over {best}", speedup, "≥", 1.2)
        if graph.reference.links > THREADED_LINKS and cores() > 1:
            name = f"In memory, {graph.name}: {cores()} threads against one"
            report.target(name, median(one) / median(both), "≥", 1.6)
    name = f"In memory: geometric mean of {len(speedups)}"
    report.target(name, statistics.geometric_mean(speedups), "≥", 3)


def whole_process(report: Report, graphs: list[GraphFile]) -> None:
    """`rayrank rank FILE -o ranks.parquet` against each peer's script that does the same."""
    speedups = []
    for graph in graphs:
        report.note(str(graph))
        scripts = {name: partial(_peer_script, name, graph) for name in _installed_peers(report)}
        tries = {name: script() for name, script in scripts.items()}
        _rank_file(graph)  # it may have to compile
        (ours,), theirs = _contest([partial(_rank_file, graph)], scripts, tries)
        _RANK_TRIALS[graph] = ours
        report.timing("rayrank", ours)
        best, speedup = _report_peers(report, graph, theirs, ours)
        report.target(f"File to ranks, {graph.name}: speed over {best}", speedup, ">", 1)
        speedups += [speedup] if graph.is_generated else []
    if speedups:
        name = "File to ranks: geometric mean of the generated graphs"
        report.target(name, statistics.geometric_mean(speedups), "≥", 3)


def memory(report: Report, graphs: list[GraphFile]) -> None:
    """Peak memory of `rayrank rank FILE -o ranks.parquet`, against 24 bytes a link plus 300 MB."""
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
        with contender("rayrank", graph) as trial:
            report.timing("in memory", repeat(trial))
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
    on_actors = partial(_rank_file, graph, "--runtime", "ray", "--groups", "2")
    local, actors = in_turn(partial(_rank_file, graph), on_actors)
    report.timing("one process", local)
    report.timing("two groups on Ray", actors)
    name = f"On Ray, {graph.name}: time over one process"
    report.target(name, median(actors) / median(local), "≤", 2)


def default_groups(report: Report) -> None:
    """How many groups `rank` makes on three nodes that each declare 32 CPUs."""
    graph = generated("web", 12)
    with local_cluster(cpus=NODE_CPUS) as nodes:
        command = *RAYRANK, "rank", graph.path, "--address", nodes.address, "--json"
        result = json.loads(run_process(*command, env=nodes.environment).stdout)
    graph.reference.check_json("rayrank", result)
    name = f"Default groups on {NODES} nodes of {NODE_CPUS} CPUs"
    report.target(name, result["groups"], "≤", 2 * NODES, "")


def _first_try(peer: Contender) -> Trial:
    first = peer()
    return first if first.seconds > WARM_UP_SECONDS_MAX else min(first, peer(), key=_seconds)


def _seconds(trial: Trial) -> float:
    return trial.seconds


def _contest(
    ours: list[Contender], peers: Mapping[str, Contender], tries: dict[str, Trial]
) -> tuple[list[list[Trial]], dict[str, list[Trial]]]:
    """Take turns with the peers that may be the best. The others keep their first try."""
    limit = HOPELESS * min(map(_seconds, tries.values()))
    rivals = [name for name, trial in tries.items() if trial.seconds <= limit]
    trials = in_turn(*ours, *(peers[name] for name in rivals))
    theirs = {name: [trial] for name, trial in tries.items()}
    return trials[: len(ours)], theirs | dict(zip(rivals, trials[len(ours) :], strict=True))


def _report_peers(
    report: Report, graph: GraphFile, theirs: dict[str, list[Trial]], ours: list[Trial]
) -> tuple[str, float]:
    """Returns the best peer, and how many times as long it takes."""
    setting = f"  tolerance {graph.reference.loosest_tolerance:.1e}"
    for name, trials in theirs.items():
        remark = _times(trials, ours) + (setting if PEERS[name].has_tolerance else "")
        report.timing(name, trials, remark)
    best = min(theirs, key=lambda name: median(theirs[name]))
    return best, median(theirs[best]) / median(ours)


def _installed_peers(report: Report) -> Iterator[str]:
    for name, peer in PEERS.items():
        if find_spec(peer.module):
            yield name
        else:
            report.skip(name, "install it with `pip install -e '.[bench]'`")


_RANK_TRIALS: dict[GraphFile, list[Trial]] = {}


def _rank_trials(graph: GraphFile) -> list[Trial]:
    """Those of an earlier section, if there are any."""
    if graph not in _RANK_TRIALS:
        _rank_file(graph)  # compiling takes memory too
        _RANK_TRIALS[graph] = repeat(partial(_rank_file, graph))
    return _RANK_TRIALS[graph]


def _rank_file(graph: GraphFile, *flags: str) -> Trial:
    """Less Ray's start and stop. The error must be within the bound that the file states."""
    with _scratch("ranks.parquet") as out:
        process = run_process(*RAYRANK, "rank", graph.path, "-o", out, *flags)
        table = parquet.read_table(out)
    fields = json.loads(table.schema.metadata[b"rayrank"])
    ranks = table["page"].cast("int64"), table["rank"]
    error = graph.reference.check_labelled("rayrank", *ranks, min(TOL, fields["error_bound"]))
    return Trial(process.seconds - fields.get("startup_seconds", 0), process.peak_bytes, error)


def _peer_script(name: str, graph: GraphFile) -> Trial:
    with _scratch("ranks.parquet") as out:
        arguments = name, graph.path, graph.reference.loosest_tolerance, out
        process = run_process(sys.executable, "-m", "benchmarks.peers", *arguments)
        table = parquet.read_table(out)
    return process.trial(graph.reference.check_labelled(name, table["page"], table["rank"]))


def _times(trials: list[Trial], ours: list[Trial]) -> str:
    return f"{median(trials) / median(ours):5.1f}×"


@contextmanager
def _scratch(name: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / name
