"""A contender in a process of its own, with a graph in memory, that ranks it whenever it is asked.

    python -m benchmarks.in_memory rayrank|PEER FILE

Each line of input is answered by a trial, as JSON. With a process each, one library's idle threads
do not slow the next, and contenders can take turns without building their graphs again.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path

import rayrank
from benchmarks.graphs import GraphFile
from benchmarks.harness import ROOT, Failed, Trial, run_call
from benchmarks.peers import DAMPING, PEERS, read_links
from benchmarks.reference import TOL


@contextmanager
def contender(who: str, graph: GraphFile, **env: str) -> Iterator[Callable[[], Trial]]:
    """Gives a function that makes one trial. The first also waits for the graph to be built."""
    command = [sys.executable, "-m", "benchmarks.in_memory", who, str(graph.path)]
    pipe, environment = subprocess.PIPE, os.environ | env
    with subprocess.Popen(command, 0, stdin=pipe, stdout=pipe, cwd=ROOT, env=environment) as child:

        def trial() -> Trial:
            assert child.stdin is not None
            assert child.stdout is not None
            with suppress(BrokenPipeError):
                child.stdin.write(b"\n")
            if not (answer := child.stdout.readline()):
                raise Failed(f"{who} failed on {graph.name}, with the message above")
            return Trial(**json.loads(answer))

        yield trial


def prepare_trial(who: str, graph: GraphFile) -> Callable[[], Trial]:
    reference, links = graph.reference, read_links(str(graph.path))
    if who in PEERS:
        theirs = partial(PEERS[who].build(links), reference.loosest_tolerance)
        return partial(run_call, theirs, partial(reference.check, who))

    def check(ranking: rayrank.Ranking) -> float:
        assert ranking.error_bound is not None
        return reference.check(who, ranking.scores, min(ranking.error_bound, TOL))

    ours = partial(rayrank.pagerank, links.matrix(), DAMPING, tol=TOL)
    ours()  # loads the compiled kernels; nothing about the graph is kept
    return partial(run_call, ours, check)


if __name__ == "__main__":
    name, file = sys.argv[1:]
    make_trial = prepare_trial(name, GraphFile(file, Path(file)))
    for _ in sys.stdin:
        print(json.dumps(asdict(make_trial())), flush=True)
