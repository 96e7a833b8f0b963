"""The matrices and bounds of Ishii and Tempo (2010), dense, for small graphs.

`link_matrix` turns a graph into the paper's A, whose column j holds page j's shares. Everything
else works on that array. Pages count from 0, and the paper's m is `1 - damping`. Nothing here is
shared with the schemes, so each checks the other.

    A = link_matrix([(1, 2), (2, 1), (2, 3), (3, 1)])
    q = firing_probability("simultaneous", update_probability=0.1)
    step = modified_matrix(pattern_matrix(A, [1, 0, 0]), damping=1 - m_hat(q))
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayrank.arrays import Flags, Floats
from rayrank.errors import InputError

__all__ = [
    "MAX_ENUMERATED_PAGES",
    "MAX_PAGES",
    "async_matrix",
    "average_matrix",
    "average_modified_matrix",
    "consensus_matrix",
    "ergodicity_coefficient",
    "expectation",
    "firing_probability",
    "link_matrix",
    "m_hat",
    "mean_square_bound",
    "modified_matrix",
    "page_matrix",
    "pagerank_vector",
    "pattern_matrix",
    "pattern_sum",
    "patterns",
    "push_matrix",
    "second_eigenvalue",
    "second_eigenvalue_bound",
    "termination_equilibrium",
    "termination_matrix",
]

MAX_PAGES = 2000
MAX_ENUMERATED_PAGES = 16


def link_matrix(
    graph: Any, *, dangling: str = "teleport", teleport: ArrayLike | None = None
) -> Floats:
    """A (§2) for anything that `rayrank.pagerank` takes, with pages in the graph's order.

    The column of a dangling page is `teleport`, uniform by default. With `dangling="backlinks"`
    it is spread evenly over the pages that link to it, if any do. With `"leak"` it stays zero.
    """
    from rayrank.inputs.converters import as_graph

    if dangling not in ("teleport", "backlinks", "leak"):
        raise InputError(f"dangling must be teleport, backlinks or leak, not {dangling!r}")
    graph = as_graph(graph)
    n = _small(graph.pages)
    A = np.zeros((n, n))
    sources = np.repeat(np.arange(n), np.diff(graph.offsets))
    np.add.at(A, (graph.targets, sources), 1.0 if graph.weights is None else graph.weights)
    if dangling == "backlinks":
        empty = ~A.any(axis=0)
        A[:, empty] = A[empty].T > 0
    if dangling != "leak":
        A[:, ~A.any(axis=0)] = _teleport(teleport, n)[:, None]
    totals = A.sum(axis=0)
    return A / np.where(totals > 0, totals, 1)


def modified_matrix(
    A: ArrayLike, damping: float = 0.85, teleport: ArrayLike | None = None
) -> Floats:
    """M = (1-m) A + m v 1ᵀ (§2). With A_i or A_p, and `damping = 1 - m̂`, this is M_i or M_p."""
    A = _square(A)
    return (1 - _m(damping)) * A + _m(damping) * _teleport(teleport, len(A))[:, None]


def pagerank_vector(
    A: ArrayLike, damping: float = 0.85, teleport: ArrayLike | None = None
) -> Floats:
    """x*, the fixed point of M with sum 1 (§2), by a direct solve."""
    A = _square(A)
    x = np.linalg.solve(np.eye(len(A)) - (1 - _m(damping)) * A, _teleport(teleport, len(A)))
    return x / x.sum()


def page_matrix(A: ArrayLike, page: int, *, leak: float = 0.0) -> Floats:
    """A_i (§3): the step in which `page` alone initiates. `leak` is as in `pattern_matrix`."""
    return pattern_matrix(A, _only(page, len(_square(A))), leak=leak)


def pattern_matrix(A: ArrayLike, pattern: ArrayLike, *, leak: float = 0.0) -> Floats:
    """A_p (§5): a link fires if `pattern`, a 0 or 1 for each page, holds either of its ends.

    A page whose column of A is zero loses the share `leak` of its value. The schemes leak q.
    """
    A = _square(A)
    initiates = _flags(pattern, len(A), "pattern")
    return _fire(A, initiates[:, None] | initiates, leak)


def push_matrix(A: ArrayLike, pattern: ArrayLike, *, leak: float = 0.0) -> Floats:
    """As `pattern_matrix`, but only the out-links of initiating pages fire (named in §7)."""
    A = _square(A)
    return _fire(A, _flags(pattern, len(A), "pattern"), leak)


def patterns(pages: int) -> Iterator[Flags]:
    """All 2^n choices of initiating pages."""
    if not 1 <= pages <= MAX_ENUMERATED_PAGES:
        raise InputError(
            f"patterns are enumerated for 1 to {MAX_ENUMERATED_PAGES} pages, and {pages:,} pages "
            f"have 2^{pages} of them; average_matrix and pattern_sum need no enumeration"
        )
    return (np.array(flags) for flags in itertools.product((False, True), repeat=pages))


def expectation(
    function: Callable[[Flags], ArrayLike], pages: int, update_probability: float
) -> Floats:
    """The exact mean of `function(pattern)` when each page initiates with probability α (§5)."""
    alpha = _share(update_probability, "update_probability")
    terms = (
        np.where(pattern, alpha, 1 - alpha).prod() * np.asarray(function(pattern))
        for pattern in patterns(pages)
    )
    return np.asarray(sum(terms))


def pattern_sum(A: ArrayLike, initiating: int) -> Floats:
    """Â_l (§5), the sum of A_p over the patterns with l initiating pages, in closed form."""
    A = _square(A)
    n = len(A)
    if not 0 <= initiating <= n:
        raise InputError(f"initiating must be from 0 to {n}, not {initiating}")
    count = math.comb(n, initiating)
    if count.bit_length() > 1023:
        raise InputError(f"initiating = {initiating} gives more patterns than a float can count")
    idle = math.comb(max(n - 2, 0), initiating)
    return float(count - idle) * A + float(idle) * np.eye(n)


def firing_probability(
    scheme: str,
    *,
    pages: int | None = None,
    update_probability: float | None = None,
    link_failure: float = 0.0,
) -> float:
    """q, the chance that a link fires in a step. `single` needs `pages`, and the others need α."""
    if not 0 <= link_failure < 1:
        raise InputError(f"link_failure must be at least 0 and below 1, not {link_failure}")
    if scheme == "single":
        if pages is None or pages < 2:
            raise InputError(f"pages must be at least 2 for the scheme single, not {pages}")
        return 2 / pages * (1 - link_failure)
    if scheme not in ("simultaneous", "push"):
        raise InputError(f"scheme must be single, simultaneous or push, not {scheme!r}")
    alpha = _share(update_probability, "update_probability")
    return (alpha if scheme == "push" else alpha * (2 - alpha)) * (1 - link_failure)


def m_hat(q: float, damping: float = 0.85) -> float:
    """m̂ = m q / (1 - m (1-q)), which gives M̄ the fixed point of M (§3 and §5)."""
    m = _m(damping)
    return m * _share(q, "q") / (1 - m * (1 - q))


def average_matrix(A: ArrayLike, q: float) -> Floats:
    """Ā = q A + (1-q) I, the mean step when each link fires with probability q (§3 and §5)."""
    A = _square(A)
    return _share(q, "q") * A + (1 - q) * np.eye(len(A))


def average_modified_matrix(
    A: ArrayLike, q: float, damping: float = 0.85, teleport: ArrayLike | None = None
) -> Floats:
    """M̄ = (1-m̂) Ā + m̂ v 1ᵀ (§3 and §5)."""
    return modified_matrix(average_matrix(A, q), 1 - m_hat(q, damping), teleport)


def second_eigenvalue(matrix: ArrayLike) -> float:
    """|λ₂|, the second largest modulus among the eigenvalues; 0 for a single page."""
    moduli = np.sort(np.abs(np.linalg.eigvals(_square(matrix))))
    return float(moduli[-2]) if len(moduli) > 1 else 0.0


def second_eigenvalue_bound(q: float = 1.0, damping: float = 0.85) -> float:
    """The bound (1-m) / (1 - m (1-q)) on |λ₂(M̄)| (§5). At q = 1 it bounds |λ₂(M)| (§2)."""
    m = _m(damping)
    return (1 - m) / (1 - m * (1 - _share(q, "q")))


def mean_square_bound(steps: ArrayLike, q: float, damping: float = 0.85) -> Floats:
    """The bound 4 (2 + m̂) / (m̂ (k+1)) on E‖y(k) - x*‖², for each k in `steps` (appendix)."""
    k = np.asarray(steps, float)
    if not (k >= 0).all():
        raise InputError("steps must be at least 0")
    rate = m_hat(q, damping)
    return 4 * (2 + rate) / (rate * (k + 1))


def ergodicity_coefficient(matrix: ArrayLike) -> float:
    """τ, half the largest L1 distance between two columns (appendix)."""
    from scipy.spatial.distance import pdist

    return float(pdist(_square(matrix).T, "cityblock").max(initial=0) / 2)


def consensus_matrix(A: ArrayLike, page: int) -> Floats:
    """A_i of §4: `page`'s links carry values, and each page averages them with its own.

    Only which entries of A are positive matters, so build A with `dangling="leak"`.
    """
    A = _square(A)
    initiates = _only(page, len(A))
    hears = ((A > 0) & (initiates[:, None] | initiates)) | np.eye(len(A), dtype=bool)
    return hears / hears.sum(axis=1, keepdims=True)


def async_matrix(
    A: ArrayLike, pattern: ArrayLike, damping: float = 0.85, teleport: ArrayLike | None = None
) -> Floats:
    """M̌_p (§7): the rows of M for initiating pages, and of I for the rest.

    Products of these lead to a multiple of x*, since they do not keep the sum.
    """
    M = modified_matrix(A, damping, teleport)
    return np.where(_flags(pattern, len(M), "pattern")[:, None], M, np.eye(len(M)))


def termination_matrix(
    step: ArrayLike, stopped: ArrayLike, q: float, damping: float = 0.85
) -> Floats:
    """Ã_p (§6) if `step` is A_p, and Â if it is Ā. `stopped` has a 0 or 1 for each page.

    Pages keep their order. The next state is this matrix times x, plus m̂ v on running pages.
    """
    step = _square(step)
    fixed = _flags(stopped, len(step), "stopped")
    return np.where(fixed[:, None], np.eye(len(step)), (1 - m_hat(q, damping)) * step)


def termination_equilibrium(
    A: ArrayLike,
    stopped: ArrayLike,
    values: ArrayLike,
    damping: float = 0.85,
    teleport: ArrayLike | None = None,
) -> Floats:
    """x̃ (§6): where the running pages settle while the `stopped` ones stay at their `values`.

    Both have an entry for each page. The firing probability cancels out of the paper's formula.
    """
    A, m = _square(A), _m(damping)
    n = len(A)
    fixed = _flags(stopped, n, "stopped")
    system = np.eye(n) - (1 - m) * A * ~fixed[:, None]
    inflow = np.where(fixed, _vector(values, n, "values"), m * _teleport(teleport, n))
    return np.asarray(np.linalg.solve(system, inflow), float)


def _fire(A: Floats, fires: Flags, leak: float) -> Floats:
    """The step in which the links in `fires` move their shares and all other value stays."""
    if not 0 <= leak <= 1:
        raise InputError(f"leak must be from 0 to 1, not {leak}")
    step = np.where(fires, A, 0.0)
    np.fill_diagonal(step, 0)
    np.fill_diagonal(step, 1 - step.sum(axis=0) - leak * ~A.any(axis=0))
    return step


def _small(pages: int) -> int:
    if pages > MAX_PAGES:
        raise InputError(
            f"rayrank.theory builds dense matrices and takes at most {MAX_PAGES:,} pages, not "
            f"{pages:,}; rayrank.pagerank and rayrank.emulate take larger graphs"
        )
    return pages


def _square(matrix: Any) -> Floats:
    shape = np.shape(matrix)
    if hasattr(matrix, "toarray") or len(shape) != 2 or not 0 < shape[0] == shape[1]:
        raise InputError("expected a dense square matrix; link_matrix(graph) makes one")
    _small(shape[0])
    return np.asarray(matrix, float)


def _vector(values: ArrayLike, n: int, name: str) -> Floats:
    if np.shape(values) != (n,):
        raise InputError(f"{name} must be a sequence with one entry for each of the {n} pages")
    return np.asarray(values, float)


def _flags(values: ArrayLike, n: int, name: str) -> Flags:
    vector = _vector(values, n, name)
    if not ((vector == 0) | (vector == 1)).all():
        raise InputError(f"{name} must hold only 0 and 1")
    return vector == 1


def _only(page: int, n: int) -> Flags:
    if page not in range(n):
        raise InputError(f"page must be from 0 to {n - 1}, not {page!r}")
    return np.arange(n) == page


def _teleport(teleport: ArrayLike | None, n: int) -> Floats:
    v = np.ones(n) if teleport is None else _vector(teleport, n, "teleport")
    if not (np.isfinite(v).all() and (v >= 0).all() and v.any()):
        raise InputError("teleport must be finite, not negative and not all zero")
    return v / v.sum()


def _m(damping: float) -> float:
    if not 0 <= damping < 1:
        raise InputError(f"damping must be at least 0 and below 1, not {damping}")
    return 1 - damping


def _share(value: float | None, name: str) -> float:
    if value is None or not 0 < value <= 1:
        raise InputError(f"{name} must be above 0 and at most 1, not {value}")
    return value
