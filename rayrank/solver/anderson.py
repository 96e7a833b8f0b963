"""Anderson acceleration: go on from the best blend of the last few iterates.

A *cycle* of passes is a linear map, which moves an iterate x by some f. So a blend of iterates
would be moved by the same blend of moves, and that is known with no pass over the links. The
weights sum to 1 and minimise the 2-norm of that move. The history holds only differences, which
shrink with the error, so single precision is enough for it.

What counts is the 1-norm, though, which a good blend may raise for a while. So it must only stay
under a falling ceiling. Each time that it does not, a longer run of plain passes follows, and those
always converge: they are a regular splitting of a singular M-matrix.

`schemes/blending.py` does the like within a group, whose map changes with every message.
"""

from typing import NamedTuple

import numpy as np

from rayrank.arrays import Floats
from rayrank.compiled import in_place
from rayrank.solver.passes import CHUNK, Iterate, Moves, Vectors, send, vectorised
from rayrank.solver.system import Singles, Terms
from rayrank.solver.team import Part, span

DEPTH = 5  # cycles kept, at 8 bytes a page each
STRIDE = 2  # passes in a cycle
HEADROOM = 8.0  # of the ceiling, over the best norm so far
RIDGE = 1e-12  # keeps the weights finite when moves are all but parallel


class _History(NamedTuple):
    """Rings with a slot for each cycle."""

    moves: Singles
    gaps: Singles  # from the end of the cycle before to its own end; to its start until it is over


class Anderson:
    """Makes passes over an iterate, and blends it after every cycle."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._history = _History(*np.empty((2, DEPTH, iterate.system.pages), np.float32))
        self._products = np.empty((DEPTH, DEPTH))
        self._shares = np.empty((iterate.system.team.size, DEPTH))  # of the latest products
        self.restart()

    def restart(self) -> None:
        self._cycles = self._passes = self._setbacks = self._plain_passes_due = 0
        self._ceiling = np.inf

    def make_pass(self) -> None:
        """A blend waits until the pass after it is wanted."""
        iterate = self._iterate
        if self._passes == STRIDE:
            self._end_cycle()
        jumps = iterate.sums.jumps(iterate.system.damping)
        if self._plain_passes_due:
            self._plain_passes_due -= 1
            iterate.make_pass(jumps)
            return
        slot, kept = self._cycles % DEPTH, min(self._cycles + 1, DEPTH)

        def multiply(part: Part) -> None:
            _multiply(part, self._history.moves, slot, self._shares[part.number, :kept])

        moves = Moves(self._history.moves[slot], self._passes > 0)
        self._passes += 1
        iterate.make_pass(jumps, moves, multiply if self._passes == STRIDE else None)

    def _end_cycle(self) -> None:
        iterate, slot, kept = self._iterate, self._cycles % DEPTH, min(self._cycles + 1, DEPTH)
        self._products[slot, :kept] = self._products[:kept, slot] = self._shares[:, :kept].sum(0)
        self._cycles, self._passes = self._cycles + 1, 0
        # It falls half as fast as the power method's error.
        self._ceiling *= iterate.system.damping ** (STRIDE / 2)
        weights = _least_norm_weights(self._products[:kept, :kept])
        if weights is None or iterate.sums.change > self._ceiling:
            self._plain_passes_due = STRIDE * (2**self._setbacks - 1)
            self._cycles, self._setbacks, self._ceiling = 0, self._setbacks + 1, np.inf
            return
        self._ceiling = min(self._ceiling, HEADROOM * iterate.sums.change)
        # The blend is the latest iterate, less each gap times the weight of all before that gap.
        oldest_first = np.arange(self._cycles - kept, self._cycles) % DEPTH
        factors = np.zeros(kept)
        factors[oldest_first[1:]] = -np.cumsum(weights[oldest_first[:-1]])
        iterate.update(_mix, self._history, slot, factors)


def _least_norm_weights(products: Floats) -> Floats | None:
    """The w of sum 1 that minimises w' products w, or None if rounding hides it."""
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(products.diagonal())
        cosines = products * scale * scale[:, None] + RIDGE * np.eye(len(scale))
        try:
            weights = scale * np.linalg.solve(cosines, scale)
        except np.linalg.LinAlgError:
            return None
        weights /= weights.sum()
    return weights if np.isfinite(weights).all() else None


@vectorised
def dot(low: int, high: int, first: Singles, second: Singles) -> float:
    product = 0.0
    for row in span(low, high):
        product += float(np.float64(first[row]) * np.float64(second[row]))
    return product


@in_place
def _multiply(part: Part, moves: Singles, slot: int, products: Floats) -> None:
    """This part's share of the inner products of one move with all that are kept."""
    for other in range(len(products)):
        products[other] = 0.0
    for low in range(part.first, part.end, 16 * CHUNK):
        high = min(low + 16 * CHUNK, part.end)
        for other in range(len(products)):
            products[other] += dot(low, high, moves[slot], moves[other])


@in_place
def _mix(
    part: Part, terms: Terms, vectors: Vectors, history: _History, slot: int, factors: Floats
) -> tuple[float, float]:
    """Complete the gap in `slot`, add the gaps times their factors, and begin the next gap."""
    gaps, shift = history.gaps, vectors.scratch[part.number]
    latest, move, coming = gaps[slot], history.moves[slot], gaps[(slot + 1) % len(gaps)]
    total = stuck = 0.0
    for low in range(part.first, part.end, CHUNK):
        first, high = np.uint64(low), min(low + CHUNK, part.end)
        for row in span(low, high):
            shift[row - first] = 0.0
        if len(factors) > 1:  # the first cycle has no gap
            for row in span(low, high):
                latest[row] += move[row]
        for other in range(len(factors)):
            factor, gap = factors[other], gaps[other]
            if factor:
                for row in span(low, high):
                    shift[row - first] += factor * gap[row]
        for row in span(low, high):
            coming[row] = shift[row - first]
            vectors.values[row] += shift[row - first]
        sums = send(low, high, terms.shares, vectors)
        total, stuck = total + sums[0], stuck + sums[1]
    return total, stuck
