"""`rayrank.pagerank`: ranks to a guaranteed error, in this process or on Ray."""

import os
from typing import TYPE_CHECKING, Any, Literal

from rayrank.errors import InputError, NotConvergedError
from rayrank.files.sources import in_many_files
from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels
from rayrank.graph.problem import Problem, check_damping, check_tol
from rayrank.graph.ranking import Ranking, format_bound
from rayrank.inputs.converters import as_graph
from rayrank.inputs.problem import make_problem

if TYPE_CHECKING:
    from rayrank.solver import Solution


def pagerank(
    graph: Any,
    damping: float = 0.85,
    *,
    tol: float = 1e-9,
    personalization: Any = None,
    dangling: Any = "teleport",
    start: Any = None,
    runtime: Literal["local", "ray"] | None = None,
    address: str | None = None,
    groups: int | Literal["pages"] | None = None,
) -> Ranking:
    """Rank the pages of a graph, with a true L1 error of at most `tol`.

    Args:
        graph: A `Graph`; a path; a generator's name, such as "paper:1000"; a SciPy or square
            NumPy matrix in which row links to column; a networkx or igraph graph; a pandas,
            Polars or Arrow table; or an iterable of (source, target) or (source, target, weight).
            A folder, a pattern or a URI is read in parallel on Ray; its pages come highest first.
        damping: The chance of following a link: at least 0 and below 1.
        tol: The bound on the sum of all pages' errors. It does not grow with the graph.
        personalization: Where teleports land: a mapping from page to weight, an array in page
            order, or the path of a file. Uniform by default.
        dangling: What a page without out-links does: "teleport"; "backlinks", to link to the
            pages that link to it; or weights, given as for `personalization`.
        start: A first guess, such as an earlier ranking, given as for `personalization`. Its
            pages that the graph lacks are ignored.
        runtime: "local" for all cores of this process, or "ray" for Ray actors. The default is
            "local", or "ray" if there is an `address`.
        address: The Ray cluster to join.
        groups: How many Ray actors share the pages, or "pages" for one each.

    Returns:
        A mapping from page to rank. The ranks sum to 1.

    Raises:
        InputError: The graph or a setting cannot be used. It is a `ValueError`.
        NotConvergedError: `tol` was missed. Its `ranking` holds what was reached.
        RunError: A run on Ray could not go on.

    Example:
        >>> [(page, round(rank, 3)) for page, rank in pagerank("example").top(2)]
        [('2', 0.331), ('4', 0.289)]
    """
    damping, tol = check_damping(damping), check_tol(tol)
    settings = {
        "damping": damping,
        "dangling": dangling,
        "personalization": personalization,
        "start": start,
    }
    cluster: dict[str, Any] = {"address": address, "groups": groups}
    if in_many_files(graph, runtime):
        ranking, solution = _rank_files(os.fspath(graph), settings, tol, cluster)
    else:
        on_ray = uses_ray(runtime, cluster, address is not None)
        problem = make_problem(as_graph(graph), **settings)
        solution, _ = solve_problem(problem, tol, cluster if on_ray else None)
        ranking = as_ranking(problem.graph, solution)
    if not solution.converged:
        raise NotConvergedError(describe_miss(solution, tol), ranking)
    return ranking


def solve_problem(
    problem: Problem, tol: float, cluster: dict[str, Any] | None, watch: Any = None
) -> tuple["Solution", dict[str, Any]]:
    """In this process, or on Ray with the `cluster` settings. Ray adds facts about its run."""
    if cluster is not None:
        from rayrank.rank.on_ray import rank_on_ray

        return rank_on_ray(problem, tol, watch=watch, **cluster)
    from rayrank.solver import solve

    return solve(problem, tol, watch=watch), {}


def _rank_files(
    source: str, settings: dict[str, Any], tol: float, cluster: dict[str, Any]
) -> tuple[Ranking, "Solution"]:
    from rayrank.files.rank_files import first_rows
    from rayrank.files.readers import ReadOptions
    from rayrank.rank.on_ray import rank_files_on_ray

    with rank_files_on_ray(source, ReadOptions(), settings, tol, **cluster) as ranked:
        table, solution = first_rows(ranked.batches(), None), ranked.solution
    labels, scores = Labels(table["page"].combine_chunks()), table["rank"].to_numpy()
    facts: dict[str, Any] = {"error_bound": solution.error_bound, "converged": solution.converged}
    return Ranking(labels, scores, links=ranked.links, **facts), solution


def uses_ray(runtime: str | None, ray_settings: dict[str, Any], has_address: bool) -> bool:
    """Whether to rank on Ray. If not, none of `ray_settings` may be set."""
    if runtime not in (None, "local", "ray"):
        raise InputError(f"runtime must be 'local' or 'ray', not {runtime!r}")
    if runtime == "ray" or (runtime is None and has_address):
        return True
    for name, value in ray_settings.items():
        if value is not None and value is not False:
            choice = "--runtime ray" if name.startswith("--") else "runtime='ray'"
            raise InputError(f"{name} applies only with {choice}")
    return False


def as_ranking(graph: Graph, solution: "Solution") -> Ranking:
    return Ranking(
        graph.labels,
        solution.scores,
        error_bound=solution.error_bound,
        converged=solution.converged,
        links=graph.links,
    )


def describe_miss(solution: "Solution", tol: float) -> str:
    bound = format_bound(solution.error_bound)
    return (
        f"The error bound is {bound}, above the tolerance {tol:g}. {solution.reason or ''}".strip()
    )
