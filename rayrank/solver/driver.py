"""Make passes until the certificate meets the tolerance, or until it is clear that it will not.

The work goes in rounds. A round makes passes until their changes suggest that a goal is met. That
proves nothing, so the scores are then certified. One round is nearly always enough. A later one
starts from the certificate's residual and solves for a correction, whose rounding errors are as
much smaller as the correction is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rayrank.arrays import Floats
from rayrank.graph.problem import Problem
from rayrank.solver.anderson import Anderson
from rayrank.solver.certificate import EPSILON, ROUNDINGS, Certificate, allowance, certify
from rayrank.solver.passes import Iterate
from rayrank.solver.system import System, prepare
from rayrank.solver.team import Team, threads_for

Watch = Callable[[int, float], bool | None]

STRIDE = 2  # passes between blends: a tenth more passes than with 1, for half the vector work
# While each pass cuts the change to this share, a blend costs more than it saves.
FAST_FALL = 0.15
# Even at the power method's pace this is enough for a damping of 0.999.
PASSES_MAX = 100_000
# Scores rounded to double precision leave a residual of about this share of the allowance.
NOISE = 1 / 16
# A pass leaves about this share of the residuals that it met, and less if they fall fast. A wrong
# guess costs a pass or two, and does not touch the bound.
LEFT_SHARE = 0.55
FARTHEST = 2.0  # two vectors of ranks are never further apart


@dataclass(frozen=True, eq=False)
class Solution:
    scores: Floats  # not negative, sum 1
    error_bound: float  # on the true L1 error of `scores`, rounding included
    converged: bool
    passes: int
    reason: str | None  # why it did not converge


def solve(problem: Problem, tol: float, *, watch: Watch | None = None) -> Solution:
    """Find the PageRank to within `tol` in L1, or as near as can be certified.

    `watch(passes, error_estimate)` is called before each pass, and stops the work by returning
    True. The same call gives the same bits on one machine with the same number of cores.
    """
    with Team(threads_for(problem.graph.pages, len(problem.graph.targets))) as team:
        return _Solver(prepare(problem, team), tol, watch).solve(problem.start)


class _Solver:
    def __init__(self, system: System, tol: float, watch: Watch | None) -> None:
        self._system, self._tol, self._watch = system, tol, watch
        self._passes = 0
        self._reason: str | None = None

    def solve(self, start: Floats | None) -> Solution:
        system, tol = self._system, self._tol
        self._iterate = iterate = Iterate(system, _start(system, start))
        self._anderson = Anderson(iterate)
        residual, rounding = np.empty(system.pages), allowance(system)
        goal, noise = 0.95 * (tol - rounding), NOISE * rounding
        # A start that is given, or that no link can move, may be good enough as it is.
        if start is None and system.pages > 1 and system.terms.shares.any():
            self._make_passes(FARTHEST, max(goal, noise / 2), size=None)
            _make_distribution(iterate.values, system)
        best = certificate = certify(iterate, residual)
        best_values = iterate.values
        while best.bound > tol and self._reason is None:
            scores = iterate.values.copy()
            if best is certificate:  # a correction may make them worse
                best_values = scores
            self._correct(scores, residual, certificate.measured, max(goal, noise / 2))
            certificate = certify(iterate, residual)
            stalled = goal <= noise and best.measured / 2 <= certificate.measured <= rounding
            hopeless = tol < rounding and certificate.measured <= 4 * noise
            if certificate.bound < best.bound:
                best_values, best = iterate.values, certificate
            if stalled or hopeless:
                self._reason = self._reason or _too_small(tol, best)
            goal /= 4
        converged = bool(best.bound <= tol)
        reason = None if converged else self._reason
        del residual  # the scores take its room
        return Solution(
            best_values[system.rows.places], best.bound, converged, self._passes, reason
        )

    def _correct(self, scores: Floats, residual: Floats, error: float, goal: float) -> None:
        """Set the iterate to `scores` plus what removes their residual."""
        iterate, values = self._iterate, self._iterate.values
        residual -= residual.sum() * scores  # there is a solution only if it sums to zero
        values.fill(0.0)
        iterate.set_source(residual)
        iterate.refresh()
        self._anderson.restart()
        self._make_passes(error, goal, size=error)
        values += scores
        _make_distribution(values, self._system)

    def _make_passes(self, estimate: float, goal: float, size: float | None) -> None:
        """Go on until the estimated error meets `goal`, or there is reason to stop.

        `size` is the most that a correction can weigh, and None for the scores themselves.
        """
        system, iterate = self._system, self._iterate
        earlier = previous = np.inf  # the changes of the two passes before
        blending, made = False, 0
        while self._may_go_on(estimate):
            if blending:
                self._make_blended_pass(made)
                made += 1
            else:
                iterate.make_pass(iterate.sums.jumps(system.damping))
            self._passes += 1
            sums = iterate.sums
            change = sums.change / (abs(sums.total) or 1.0) if size is None else sums.change
            fall = max(change / previous, previous / earlier) if earlier < np.inf else 1.0
            estimate = min(change * min(LEFT_SHARE, 1.25 * fall) / (1 - system.damping), FARTHEST)
            if estimate <= goal or (change >= earlier and change <= self._noise * (size or 1.0)):
                return
            blending = blending or change > FAST_FALL * previous
            earlier, previous = previous, change

    def _make_blended_pass(self, made: int) -> None:
        """A blend waits until the pass after it is wanted."""
        iterate, anderson = self._iterate, self._anderson
        first, last = made % STRIDE == 0, (made + 1) % STRIDE == 0
        if made and first:
            anderson.end_cycle(anderson.products, iterate.sums.change)
        anderson.make_pass(iterate.sums.jumps(self._system.damping), first=first, last=last)

    def _may_go_on(self, estimate: float) -> bool:
        if self._passes == PASSES_MAX:
            self._reason = f"The limit of {PASSES_MAX:,} passes was reached."
        elif self._watch and self._watch(self._passes, estimate):
            self._reason = "The run was interrupted."
        return self._reason is None

    @cached_property
    def _noise(self) -> float:
        """The change that rounding alone may cause in a pass over values of size 1."""
        return EPSILON * (ROUNDINGS + self._system.rows.longest_sum)


def _start(system: System, start: Floats | None) -> Floats:
    teleport = system.terms.teleport
    if start is None:
        return teleport.copy() if len(teleport) else np.full(system.pages, 1 / system.pages)
    values = system.rows.ordered(np.asarray(start, np.float64))
    _make_distribution(values, system)
    return values


def _make_distribution(values: Floats, system: System) -> None:
    """Scale `values` to sum 1, with some value wherever value teleports.

    True ranks are at least twice this floor, so it never adds to the error.
    """
    terms, total = system.terms, values.sum()
    if total < 0:
        np.negative(values, out=values)
    teleport = terms.teleport if len(terms.teleport) else terms.uniform
    np.maximum(values, (abs(total) or 1.0) * (1 - system.damping) / 2 * teleport, out=values)
    values /= values.sum()


def _too_small(tol: float, best: Certificate) -> str:
    # With a margin, since another run ends on other rounding errors.
    smallest = 1.1 * (best.allowance + max(2 * best.measured, 4 * NOISE * best.allowance))
    return (
        f"The tolerance {tol:g} is too small to certify in floating point; "
        f"the smallest for this graph and damping is about {smallest:.1e}."
    )
