"""`rayrank.pagerank`: ranks to a guaranteed error, in this process or on Ray."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

from rayrank.errors import InputError, NotConvergedError
from rayrank.files.readers.options import ReadOptions
from rayrank.files.sources import in_many_files
from rayrank.graph.problem import check_damping, check_tol
from rayrank.graph.ranking import Ranking
from rayrank.pipeline.source import Note, Source, read_problem, silent, warn_of_note
from rayrank.rank.ranked import Cluster, Ranked, SolverWatch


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
    source: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | None = None,
    where: Mapping[str, object] | Mapping[int, object] | None = None,
    undirected: bool | None = None,
    unweighted: bool = False,
    format: str | None = None,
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
        source, target, weight, where, undirected, unweighted, format: How to read a file, a folder
            or a table, as for `read_graph`. `weight` may also name an attribute of a graph's links.

    Returns:
        A mapping from page to rank. The ranks sum to 1.

    Raises:
        InputError: The graph or a setting cannot be used. It is a `ValueError`.
        NotConvergedError: `tol` was missed. Its `ranking` holds what was reached.
        RunError: A run on Ray could not go on.

    Warns:
        UserWarning: Something about the input was guessed, or is not used.

    Example:
        >>> [(page, round(rank, 3)) for page, rank in pagerank("example").top(2)]
        [('2', 0.331), ('4', 0.289)]
    """
    damping, tol = check_damping(damping), check_tol(tol)
    options = ReadOptions(format, undirected, unweighted, source, target, weight, where)
    given = Source(graph, options, damping, dangling, personalization, start)
    on_ray = in_many_files(graph, runtime) or uses_ray(
        runtime, {"address": address, "groups": groups}, address is not None
    )
    cluster = Cluster(address, groups) if on_ray else None
    with rank(given, tol, cluster, note=warn_of_note) as ranked:
        ranking = ranked.ranking()
    if not ranked.converged:
        raise NotConvergedError(ranked.describe_miss(tol), ranking)
    return ranking


@contextmanager
def rank(
    source: Source,
    tol: float,
    cluster: Cluster | None,
    watch: SolverWatch | None = None,
    note: Note = silent,
) -> Iterator[Ranked]:
    """Rank in this process, or on the `cluster`, whose ranks can be read until the block ends."""
    if cluster is not None:
        from rayrank.rank.on_ray import rank_on_ray

        with rank_on_ray(source, tol, cluster, watch, note) as ranked:
            yield ranked
        return
    problem = read_problem(source, note)
    from rayrank.solver import solve

    solution, graph = solve(problem, tol, watch=watch), problem.graph
    shortfall = None if solution.converged else solution.reason or ""
    scores = graph.labels, solution.scores
    yield Ranked(graph.pages, graph.links, solution.error_bound, shortfall, {}, lambda _: scores)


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
