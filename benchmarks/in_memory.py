"""Time one contender on a graph that is already in memory, and print the trials as JSON.

    python -m benchmarks.in_memory rayrank|PEER FILE

Each has a process of its own, so that one library's idle threads do not slow the next.
"""

import json
import sys
from dataclasses import asdict
from functools import partial
from pathlib import Path

import rayrank
from benchmarks.graphs import GraphFile
from benchmarks.harness import Trial, repeat, run_call
from benchmarks.peers import DAMPING, PEERS, read_links
from benchmarks.reference import TOL, Reference


def time_rayrank(path: str, reference: Reference) -> list[Trial]:
    def check(ranking: rayrank.Ranking) -> float:
        assert ranking.error_bound is not None
        return reference.check("rayrank", ranking.scores, min(ranking.error_bound, TOL))

    rank = partial(rayrank.pagerank, read_links(path).matrix(), DAMPING, tol=TOL)
    rank()  # loads the compiled kernels; nothing about the graph is kept
    return repeat(lambda: run_call(rank, check))


def time_peer(name: str, path: str, reference: Reference) -> list[Trial]:
    rank = partial(PEERS[name].build(read_links(path)), reference.loosest_tolerance)
    return repeat(lambda: run_call(rank, partial(reference.check, name)), slow_once=True)


if __name__ == "__main__":
    who, file = sys.argv[1:]
    answer = GraphFile(file, Path(file)).reference
    trials = time_rayrank(file, answer) if who == "rayrank" else time_peer(who, file, answer)
    print(json.dumps([asdict(trial) for trial in trials]))
