"""Anderson acceleration: go on from the best blend of the last few iterates.

Residuals are linear in the iterate, so a blend of iterates has the same blend of residuals, with
no pass over the links. The weights minimise its 2-norm among blends whose values sum to 1. (The
usual rule, that the weights sum to 1, would allow the zero vector, which has no residual.)

What counts is the 1-norm, though, which a good blend may raise for a while. So a blend is kept if
it beats the plain iterate or stays under a ceiling that falls as fast as the power method's
error: bad blends cannot keep the passes from converging.
"""

import numpy as np

from rayrank.arrays import Floats
from rayrank.compiled import kernel
from rayrank.solver.passes import CHUNK, VECTOR_MATH, Iterate
from rayrank.solver.system import span
from rayrank.solver.team import Team

DEPTH = 5  # iterates kept, at 16 bytes a page each
STRIDE = 2  # passes between blends: a tenth more passes than with 1, for half the vector passes
HEADROOM = 4.0  # of the ceiling, over the best norm so far
RIDGE = 1e-12  # keeps the weights finite when residuals are all but parallel


class Anderson:
    """A ring of iterates. The passes work in one slot, and each blend replaces the oldest."""

    def __init__(self, team: Team, pages: int, damping: float) -> None:
        self._team = team
        self._decay = damping**STRIDE
        self._corrections = np.empty((DEPTH, pages))
        self._residuals = np.empty((DEPTH, pages))
        self._bases, self._totals = np.empty((2, DEPTH))
        self._products = np.empty((DEPTH, DEPTH))
        self._blends = 0
        self._ceiling = np.inf

    @property
    def first_residual(self) -> Floats:
        """Where `restart` expects the residual of the scores."""
        return self._residuals[0]

    def restart(self, norm: float) -> Iterate:
        """Forget the past, and begin with no correction."""
        self._blends = 0
        self._ceiling = np.inf
        self._corrections[0] = 0.0
        return Iterate(self._corrections[0], self._residuals[0], 1.0, 1.0, norm, 0.0)

    def blend(self, latest: Iterate) -> Iterate:
        """Keep `latest`, and return the iterate to go on from."""
        slot, kept = self._blends % DEPTH, min(self._blends + 1, DEPTH)
        self._blends += 1
        self._bases[slot], self._totals[slot] = latest.base, latest.total
        self._ceiling = min(self._ceiling * self._decay, HEADROOM * latest.relative_norm)
        parts = np.zeros((self._team.size, kept))
        self._team.run(_multiply, self._team.even_cuts, self._residuals, slot, parts)
        self._products[slot, :kept] = self._products[:kept, slot] = parts.sum(axis=0)

        weights = _least_norm_weights(self._products[:kept, :kept], self._totals[:kept])
        if weights is not None:
            blended = self._combine(weights)
            if blended.relative_norm <= max(latest.relative_norm, self._ceiling):
                return blended
        return self._combine(np.eye(kept)[slot])

    def _combine(self, weights: Floats) -> Iterate:
        team, slot = self._team, self._blends % DEPTH
        base = float(weights @ self._bases[: len(weights)])
        total = float(weights @ self._totals[: len(weights)])
        parts = team.run(_mix, team.even_cuts, weights, slot, self._corrections, self._residuals)
        norm, drift = map(sum, zip(*parts, strict=True))
        return Iterate(self._corrections[slot], self._residuals[slot], base, total, norm, drift)


def _least_norm_weights(products: Floats, totals: Floats) -> Floats | None:
    """The w with w' totals = 1 that minimises w' products w, or None if rounding hides it."""
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(products.diagonal())
        cosines = products * scale * scale[:, None] + RIDGE * np.eye(len(scale))
        try:
            weights = scale * np.linalg.solve(cosines, scale * totals)
        except np.linalg.LinAlgError:
            return None
        weights /= weights @ totals
    return weights if np.isfinite(weights).all() else None


@kernel(fastmath=VECTOR_MATH)
def _multiply(
    part: int, first: int, end: int, residuals: Floats, slot: int, products: Floats
) -> None:
    """Add this part's share of the inner products of one residual with all that are kept."""
    for low in range(first, end, CHUNK):
        for other in range(products.shape[1]):
            product = 0.0
            for page in span(low, min(low + CHUNK, end)):
                product += residuals[slot, page] * residuals[other, page]
            products[part, other] += product


@kernel(fastmath=VECTOR_MATH)
def _mix(
    part: int,
    first: int,
    end: int,
    weights: Floats,
    slot: int,
    corrections: Floats,
    residuals: Floats,
) -> tuple[float, float]:
    """Write the blend into `slot`. Returns the L1 norm and the sum of its residual."""
    norm = drift = 0.0
    for page in span(first, end):
        correction = residual = 0.0
        for other in range(DEPTH):  # a constant count, so that the loop unrolls
            if other < len(weights):
                correction += weights[other] * corrections[other, page]
                residual += weights[other] * residuals[other, page]
        corrections[slot, page], residuals[slot, page] = correction, residual
        norm += abs(residual)
        drift += residual
    return norm, drift
