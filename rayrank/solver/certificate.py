"""A bound on the true L1 error of a vector, rounding included.

With d the damping, m = 1 - d, D the value on dangling pages, and u and v the dangling and
teleport vectors, the map T(x) = d (A x + D u) + m v shrinks L1 distances by d and fixes x*.
So |x - x*| <= |T(x) - x| / m for any x at all.

The computed T(x) differs from the exact one in three ways. Let e = 2^-53.

1. Relative errors. Every term of T(x) is non-negative and the terms sum to 1, so they cost at
   most e for each rounding on the longest path to an entry. Along a link: the out-weight, the
   share, two products, one conversion and three additions, 8 in all. Through u or v: two in the
   caller's normalising, which count twice, two in ours, two in D or m, two products and two
   additions, 12 in all. A damping written in decimal is off by at most e / 2, which moves T(x)
   by e. ROUNDINGS = 16 covers these 13, their second-order terms, and underflow (under 1e-170
   a link). A compensated sum of k terms is counted as one rounding above; it may be off by
   (k e)^2 more, and no path holds more than two.
2. The sum over a page's in-links would cost e for each link, too much for a hub. So it is taken
   in 64-bit fixed point, where adding is exact, and each link is off by at most half a unit.
   Where even that is too much, a second pass adds up what the first one rounded away.
3. The norm itself is a sum of n rounded differences, off by a factor of at most 1 + 2 n e.
"""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit

from rayrank.arrays import Floats, Ints
from rayrank.compiled import in_place, kernel
from rayrank.prefetch import prefetch_target
from rayrank.solver.system import ONE, System, add_exactly, span
from rayrank.solver.team import Team

EPSILON = 2.0**-53
ROUNDINGS = 16
COARSE_UNIT = 2.0**-62  # sums reach 1, and must fit in a signed 64-bit integer
FINE_PER_COARSE = 2.0**22  # leaves room for 2^41 links into one page


@dataclass(frozen=True)
class Certificate:
    """Both parts are in units of L1 error."""

    measured: float  # from the residual as computed
    allowance: float  # for rounding; more passes do not lower it

    @property
    def bound(self) -> float:
        return self.measured + self.allowance


def certify(
    system: System, team: Team, scores: Floats, residual: Floats, tol: float
) -> Certificate:
    """Bound the error of `scores` (not negative, sum 1), and set `residual` to T(x) - x."""
    damping, links = system.damping, len(system.targets)
    teleported = 1 - damping
    units = [COARSE_UNIT]
    if links * COARSE_UNIT > (tol * teleported - 2 * ROUNDINGS * EPSILON) / 4:
        units.append(COARSE_UNIT / FINE_PER_COARSE)

    inboxes = system.inboxes.view(np.int64)
    rows = system.offsets, system.targets, system.weights, system.shares
    residual.fill(0.0)
    for unit in units:
        stuck = team.run(_send, system.cuts, *rows, scores, unit != COARSE_UNIT, inboxes)
        team.run(_receive, team.even_cuts, inboxes, unit, residual)
    jumps = teleported, system.teleport, damping * math.fsum(stuck), system.dangling
    norm = math.fsum(team.run(_subtract, team.even_cuts, *jumps, scores, residual))

    terms = max(links, system.pages)
    allowance = ROUNDINGS * EPSILON + 2 * (terms * EPSILON) ** 2 + links * units[-1] / 2
    scale = (1 + 2 * (system.pages + 8) * EPSILON) / teleported
    return Certificate(norm * scale, allowance * scale)


@njit(inline="always")
def _fixed_point(value: float, fine: bool) -> np.int64:
    """`value` in whole coarse units or, if `fine`, what that leaves over in whole fine units."""
    scaled = value * (1 / COARSE_UNIT)
    whole = np.rint(scaled)
    return np.int64(np.rint((scaled - whole) * FINE_PER_COARSE) if fine else whole)


@in_place
def _send(
    part: int,
    first: int,
    end: int,
    offsets: Ints,
    targets: Ints,
    weights: Floats,
    shares: Floats,
    scores: Floats,
    fine: bool,
    inboxes: Ints,
) -> float:
    """Send the damped scores along the links. Returns the value on dangling pages."""
    inbox = inboxes[part]
    stuck = lost = 0.0
    for page in span(first, end):
        stuck, lost = add_exactly(stuck, lost, 0.0 if shares[page] else scores[page])
        value = scores[page] * shares[page]
        if len(weights):
            for link in range(offsets[page], offsets[page + ONE]):
                prefetch_target(inbox, targets, link, 1)
                inbox[targets[link]] += _fixed_point(value * weights[link], fine)
        else:
            amount = _fixed_point(value, fine)
            for link in range(offsets[page], offsets[page + ONE]):
                prefetch_target(inbox, targets, link, 1)
                inbox[targets[link]] += amount
    return stuck + lost


@kernel
def _receive(part: int, first: int, end: int, inboxes: Ints, unit: float, inflow: Floats) -> None:
    for page in span(first, end):
        total = 0
        for thread in range(len(inboxes)):
            total += inboxes[thread, page]
            inboxes[thread, page] = 0
        inflow[page] += total * unit


@kernel(error_model="numpy")
def _subtract(
    part: int,
    first: int,
    end: int,
    teleported: float,
    teleport: Floats,
    stuck: float,
    dangling: Floats,
    scores: Floats,
    residual: Floats,
) -> float:
    """Turn the inflow held in `residual` into T(x) - x. Returns its L1 norm."""
    uniform = 1 / len(scores)
    norm = 0.0
    for page in span(first, end):
        jumps = teleported * (teleport[page] if len(teleport) else uniform)
        jumps += stuck * (dangling[page] if len(dangling) else uniform)
        residual[page] = (residual[page] + jumps) - scores[page]
        norm += abs(residual[page])
    return norm
