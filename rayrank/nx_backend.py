"""The networkx backend: `nx.pagerank(G, backend="rayrank")`.

networkx loads this module whenever it is imported itself, so everything heavy is imported late.
"""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

from rayrank.errors import InputError

if TYPE_CHECKING:
    from rayrank.graph.graph import Graph
    from rayrank.inputs.converters import NetworkxRows


class ConvertedGraph:
    """What networkx caches for a graph: its links, without their weights.

    networkx drops its cache when a method changes the graph. It does not when a weight is edited
    in place, nor for a view when the graph behind it changes.
    """

    __networkx_backend__ = "rayrank"

    def __init__(self, original: Any) -> None:
        self.original = original
        self._rows: NetworkxRows | None = None

    def weighted_by(self, weight: Hashable) -> "Graph":
        import networkx as nx

        from rayrank.inputs.converters import NetworkxRows

        if self._rows is None or nx.is_frozen(self.original):  # as every view is
            self._rows = NetworkxRows.of(self.original)
        return self._rows.weighted_by(weight)


def convert_from_nx(graph: Any, *_: Any, **__: Any) -> ConvertedGraph:
    return ConvertedGraph(graph)


def convert_to_nx(result: Any, **_: Any) -> Any:
    return result.original if isinstance(result, ConvertedGraph) else result


def can_run(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool | str:
    alpha = args[1] if len(args) > 1 else kwargs.get("alpha", 0.85)
    return True if 0 <= alpha < 1 else "an error bound needs alpha to be at least 0 and below 1"


def should_run(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    return True


def pagerank(
    G: ConvertedGraph,
    alpha: float = 0.85,
    personalization: Mapping[Any, float] | None = None,
    max_iter: int = 100,
    tol: float = 1.0e-6,
    nstart: Mapping[Any, float] | None = None,
    weight: Hashable = "weight",
    dangling: Mapping[Any, float] | None = None,
) -> dict[Any, float]:
    """Make passes until the true L1 error is at most `tol`, or `max_iter` times.

    A result that misses `tol` is still returned if it passes networkx's own, looser test: that
    one more power step would change it by less than `len(G) * tol`.
    """
    import networkx as nx

    from rayrank.inputs.problem import make_problem
    from rayrank.solver import solve

    nodes = list(G.original)
    if not nodes:
        return {}

    def in_order(weights: Mapping[Any, float] | None) -> list[float] | None:
        # As in networkx, keys that are not nodes are ignored.
        return None if weights is None else [float(weights.get(node, 0)) for node in nodes]

    teleport = in_order(personalization)
    if teleport is not None and not any(teleport):
        raise ZeroDivisionError("the personalization is zero for every node")
    try:
        problem = make_problem(
            G.weighted_by(weight),
            damping=alpha,
            personalization=teleport,
            dangling=in_order(dangling),
            start=in_order(nstart),
        )
    except InputError as error:
        # networkx accepts some of these, such as negative weights. This lets it take over.
        raise NotImplementedError(str(error)) from error
    if max_iter >= 1 and tol > 0:
        solution = solve(problem, tol, watch=lambda passes, _: passes >= max_iter)
        if solution.converged or solution.error_bound * (1 - alpha) < len(nodes) * tol:
            return dict(zip(nodes, solution.scores.tolist(), strict=True))
    raise nx.PowerIterationFailedConvergence(max_iter)


def backend_info() -> dict[str, Any]:
    """What networkx shows of this backend in its own help."""
    return {
        "backend_name": "rayrank",
        "project": "rayrank",
        "package": "rayrank",
        "short_summary": "PageRank on all cores, with a true error bound.",
        "functions": {
            "pagerank": {"additional_docs": "Aims for a true L1 error of at most ``tol``."}
        },
    }
