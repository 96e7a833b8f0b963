"""Gauss-Seidel passes in push form, which follow out-links and so need no transpose.

The iterate is x = base * scores + correction, of any sum S, and its residual is kept beside it:

    r = d (A x + D u) + m S v - x,   which sums to zero, and |x/S - x*| <= |r| / (m S).

A page takes up its residual, with its self-loop solved out, and passes the damped amount to its
targets. What teleports is spread after the pass. Tying that to S, not to a constant, removes the
slow mode that a wrong total would otherwise be.

A page waits if its residual is small for the number of links it would have to follow. At most
the share SKIP of |r| waits, so |r| still falls. But it may fall only because all of x shrinks,
which is no progress. Each time that S falls half as fast as |r|, a longer run of full passes
follows, and those always converge: they are a regular splitting of I - M.

Each thread owns a run of pages and adds into an inbox of its own. It sees its own pushes at once
and those of others in the next pass, so the result does not depend on how threads are scheduled.
"""

from dataclasses import dataclass

import numpy as np

from rayrank.arrays import Floats, Ints
from rayrank.compiled import in_place, kernel
from rayrank.prefetch import LINKS_AHEAD, prefetch, prefetch_target
from rayrank.solver.system import ONE, PAGE_COST, TILE, Singles, System, balanced_cuts, span
from rayrank.solver.team import Team

SKIP = 0.5
IDLE_WORK = PAGE_COST * TILE // 2  # of a tile whose pages all wait
CHUNK = 512  # pages of a vector pass that stay in the first-level cache
VECTOR_MATH = {"reassoc", "contract"}  # lets sums vectorise; the certificate does not use it


@dataclass
class Iterate:
    correction: Floats  # kept apart from the scores, so that its rounding errors are small
    residual: Floats
    base: float
    total: float  # S
    norm: float  # |r|
    drift: float  # the sum of r, which only rounding makes other than zero

    @property
    def relative_norm(self) -> float:
        return self.norm / abs(self.total) if self.total else np.inf


class Passer:
    def __init__(self, system: System, team: Team) -> None:
        self._system = system
        self._team = team
        self._cuts = system.cuts
        self._tile_work = np.full(-(-system.pages // TILE), len(system.targets))
        self._setbacks = 0
        self._full_passes_due = 0

    def make_pass(self, iterate: Iterate) -> None:
        """Improve `iterate` in place."""
        total, norm = iterate.total, iterate.norm
        if self._full_passes_due:
            self._full_passes_due -= 1
            self._pass(iterate, 0.0)
            return
        self._pass(iterate, SKIP)
        if iterate.total**2 * norm <= total**2 * iterate.norm:
            self._full_passes_due = 2**self._setbacks
            self._setbacks += 1

    def _pass(self, iterate: Iterate, skip: float) -> None:
        system, team = self._system, self._team
        threshold = skip * iterate.norm / (len(system.targets) + PAGE_COST * system.pages)
        rows = system.offsets, system.targets, system.weights, system.shares, system.gains
        vectors = iterate.correction, iterate.residual, system.inboxes, self._tile_work
        parts = team.run(_push, self._cuts, *rows, system.backward, threshold, *vectors)
        taken, stuck = map(sum, zip(*parts, strict=True))
        # The pages still at work gather in a few places, so the parts move with them.
        self._cuts = balanced_cuts(self._tile_work, team.size, system.pages)

        teleported = (1 - system.damping) * taken - iterate.drift
        jumps = teleported, system.teleport, system.damping * stuck, system.dangling
        parts = team.run(_deliver, team.even_cuts, *jumps, system.inboxes, iterate.residual)
        iterate.norm, iterate.drift = map(sum, zip(*parts, strict=True))
        iterate.total += taken


@in_place
def _push(
    part: int,
    first: int,
    end: int,
    offsets: Ints,
    targets: Ints,
    weights: Floats,
    shares: Floats,
    gains: Singles,
    backward: bool,
    threshold: float,
    correction: Floats,
    residual: Floats,
    inboxes: Floats,
    tile_work: Ints,
) -> tuple[float, float]:
    """Pass over one part. Returns what its pages took up, and how much of that dangles."""
    inbox = inboxes[part]
    taken = stuck = 0.0
    direction = -1 if backward else 1
    for step in range(first, end, TILE):
        low = first + (end - 1 - step) // TILE * TILE if backward else step
        high = min(low + TILE, end)
        work = np.uint64(IDLE_WORK)
        for place in span(low, high):
            page = np.uint64(low + high - 1) - place if backward else place
            start, stop = offsets[page], offsets[page + ONE]
            cost = stop - start + np.uint64(PAGE_COST)
            waiting = residual[page] + inbox[page]
            ahead = np.int64(page) + 2 * TILE * direction
            prefetch(offsets, ahead)
            prefetch(residual, ahead)
            prefetch(inbox, ahead)
            prefetch(correction, ahead)
            prefetch(shares, ahead)
            prefetch(gains, ahead)
            prefetch(targets, np.int64(start) + LINKS_AHEAD * direction)
            prefetch(targets, np.int64(stop) + (LINKS_AHEAD + 16) * direction)
            if abs(waiting) <= threshold * np.int64(cost):
                continue
            amount = waiting * gains[page]
            correction[page] += amount
            inbox[page] -= amount
            taken += amount
            stuck += 0.0 if shares[page] else amount
            work += cost
            amount *= shares[page]
            if len(weights):
                for link in range(start, stop):
                    prefetch_target(inbox, targets, link, direction)
                    inbox[targets[link]] += amount * weights[link]
            else:
                for link in range(start, stop):
                    prefetch_target(inbox, targets, link, direction)
                    inbox[targets[link]] += amount
        tile_work[low // TILE] = work
    return taken, stuck


@kernel(fastmath=VECTOR_MATH, error_model="numpy")
def _deliver(
    part: int,
    first: int,
    end: int,
    teleported: float,
    teleport: Floats,
    stuck: float,
    dangling: Floats,
    inboxes: Floats,
    residual: Floats,
) -> tuple[float, float]:
    """Empty the inboxes into `residual` and add the jumps. Returns its L1 norm and its sum."""
    uniform = (0.0 if len(teleport) else teleported) + (0.0 if len(dangling) else stuck)
    uniform /= len(residual)
    norm = drift = 0.0
    for low in range(first, end, CHUNK):
        high = min(low + CHUNK, end)
        for thread in range(len(inboxes)):
            for page in span(low, high):
                residual[page] += inboxes[thread, page]
                inboxes[thread, page] = 0.0
        if len(teleport):
            for page in span(low, high):
                residual[page] += teleported * teleport[page]
        if len(dangling):
            for page in span(low, high):
                residual[page] += stuck * dangling[page]
        for page in span(low, high):
            value = residual[page] + uniform
            residual[page] = value
            norm += abs(value)
            drift += value
    return norm, drift
