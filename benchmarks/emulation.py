"""The sections on the emulator: its speed in `sim` and on Ray, and its memory."""

import json
import sys
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

import rayrank
from benchmarks.graphs import cnr_2000, links_of
from benchmarks.harness import (
    MB,
    RAYRANK,
    Report,
    Trial,
    in_turn,
    median,
    repeat,
    run_call,
    run_process,
)
from benchmarks.peers import DAMPING, Links
from benchmarks.reference import Reference, make_reference
from rayrank.graph.generators import generate

PAPER_GRAPH = "paper:1000"
PAPER_STEPS = 8000
PAPER_ALPHA = 0.01
PAPER_TERMINATION = {"delta": 0.01, "window": 800}
PAPER_ERROR_MAX = 0.03

SINGLE_PAGES = (1_000, 10_000, 100_000)
SINGLE_STEPS = (200_000, 2_200_000)
# A cost in proportion to the pages would grow 100 times. Cache misses alone can double it.
SINGLE_GROWTH_MAX = 3


def paper(report: Report) -> None:
    """The paper's experiment in `sim`, against a SciPy loop that does not test for termination."""
    links, reference = paper_graph()
    check = partial(reference.check, "the SciPy loop", limit=PAPER_ERROR_MAX)
    loop = repeat(lambda: run_call(partial(_scipy_loop, links), check))
    report.timing("SciPy loop", loop)
    for groups, relation, goal in ((1, "≥", 5), (4, ">", 1)):
        for stopping in ({"termination": PAPER_TERMINATION}, {}):
            settings = {"update_probability": PAPER_ALPHA, "start": "random", **stopping}
            keys = {"scheme": "simultaneous", "groups": groups, "steps": PAPER_STEPS, **settings}
            ours = _sim_trials(PAPER_GRAPH, reference, PAPER_ERROR_MAX, keys)
            name = f"groups={groups}, {'with' if stopping else 'no'} termination"
            report.timing(name, ours)
            speedup = median(loop) / median(ours)
            report.target(f"Paper in sim, {name}: speed over SciPy", speedup, relation, goal)


def single(report: Report) -> None:
    """What one more step of `single` costs, on random graphs with ten links a page."""
    costs = []
    for pages in SINGLE_PAGES:
        sources = np.repeat(np.arange(pages), 10)
        targets = np.random.default_rng(0).integers(pages, size=len(sources))
        links = Links(np.arange(pages), sources, targets, None)
        time_with = partial(_sim_trials, links.matrix(), make_reference(links), np.inf)
        short, long = (
            time_with({"scheme": "single", "groups": 1, "steps": steps}) for steps in SINGLE_STEPS
        )
        costs.append((median(long) - median(short)) / (SINGLE_STEPS[1] - SINGLE_STEPS[0]))
        report.timing(f"{pages:,} pages", long, f"{costs[-1] * 1e9:,.0f} ns a step")
    name = "A step of single: cost on 100 times the pages"
    report.target(name, costs[-1] / costs[0], "≤", SINGLE_GROWTH_MAX)


def demo(report: Report) -> None:
    """`rayrank demo`, against a bare Ray program that starts as many actors."""

    def trial() -> Trial:
        process = run_process(*RAYRANK, "demo", "--json")
        error = _labelled_paper().check_json("demo", json.loads(process.stdout), PAPER_ERROR_MAX)
        return process.trial(error)

    # This first run also compiles. The coordinator is an actor too.
    actors = json.loads(run_process(*RAYRANK, "demo", "--json").stdout)["groups"] + 1
    idle = sys.executable, "-m", "benchmarks.bare_ray", actors
    ours, bare = in_turn(trial, lambda: run_process(*idle).trial())
    report.timing("rayrank demo", ours)
    report.timing(f"bare Ray, {actors} actors", bare)
    report.target("Demo: time over bare Ray", median(ours) / median(bare), "≤", 2)


def sim_memory(report: Report) -> None:
    """Peak memory of the two largest kinds of `sim` run."""

    def measure(name: str, reference: Reference, *arguments: Any) -> None:
        flags = "--runtime", "sim", "--update-probability", PAPER_ALPHA, "--json"
        process = run_process(*RAYRANK, "run", *arguments, *flags)
        error = reference.check_json(name, json.loads(process.stdout), np.inf)
        report.timing(name, [process.trial(error)])
        report.target(f"Peak memory in sim, {name}", process.peak_bytes / MB, "<", 2000, " MB")

    # Enough steps for several batches on every link, and for the window to fill twice.
    measure("1,000 groups", _labelled_paper(), PAPER_GRAPH, "--groups", "pages", "--steps", 50)
    graph, stopping = cnr_2000(), ("--delta", 0.01, "--window", 800, "--steps", 1700)
    measure("Algorithm 1 on cnr-2000", graph.reference, graph.path, *stopping)


@cache
def paper_graph() -> tuple[Links, Reference]:
    graph = generate(PAPER_GRAPH)
    assert graph is not None
    links = links_of(graph)
    return links, make_reference(links)


def _labelled_paper() -> Reference:
    _, reference = paper_graph()
    return replace(reference, ids=reference.ids + 1)  # the paper numbers its pages from 1


def _sim_trials(
    graph: Any, reference: Reference, error_max: float, keys: dict[str, Any]
) -> list[Trial]:
    def check(run: rayrank.Run) -> float:
        limit = min(error_max, run.summary["error_bound"])
        return reference.check(keys["scheme"], run.ranking.scores, limit)

    emulate = partial(rayrank.emulate, graph, runtime="sim", **keys)
    emulate(steps=1000)  # loads the compiled kernels
    return repeat(lambda: run_call(emulate, check))


def _scipy_loop(links: Links) -> np.ndarray:
    """The scheme `simultaneous`, on a graph with no dangling page, as one would first write it."""
    pages, rng = len(links.ids), np.random.default_rng(0)
    outward = links.matrix()
    outward = outward.multiply(1 / outward.sum(axis=1)[:, None]).tocsr()
    inward = outward.T.tocsr()
    teleported, firing = 1 - DAMPING, 1 - (1 - PAPER_ALPHA) ** 2
    decay = teleported * firing / (1 - teleported * (1 - firing))
    values = rng.random(pages)
    values /= values.sum()
    total = values.copy()
    for _ in range(PAPER_STEPS):
        initiates = rng.random(pages) < PAPER_ALPHA
        gained = np.where(initiates, inward @ values, inward @ (values * initiates))
        lost = values * np.where(initiates, 1.0, outward @ initiates.astype(float))
        values = (1 - decay) * (values + gained - lost) + decay / pages
        total += values
    return total / total.sum()
