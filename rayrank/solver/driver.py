"""Make passes until the certificate meets the tolerance, or until it is clear that it will not.

The work goes in rounds. A round starts from certified scores and their true residual, and passes
until its own running residual meets a goal. That figure drifts with rounding and proves nothing,
so the new scores are certified afresh. One round is nearly always enough.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rayrank.arrays import Floats
from rayrank.graph.problem import Problem
from rayrank.solver.anderson import STRIDE, Anderson
from rayrank.solver.certificate import Certificate, certify
from rayrank.solver.passes import Passer
from rayrank.solver.system import prepare
from rayrank.solver.team import Team, threads_for

Watch = Callable[[int, float], bool | None]

# Even at the power method's pace this is enough for a damping of 0.999.
PASSES_MAX = 100_000
# Scores rounded to double precision leave a residual of about this share of the allowance.
NOISE = 1 / 16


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
    pages = problem.graph.pages
    with Team(threads_for(pages, len(problem.graph.targets)), pages) as team:
        return _Solver(problem, team, tol, watch).solve()


class _Solver:
    def __init__(self, problem: Problem, team: Team, tol: float, watch: Watch | None) -> None:
        self._problem, self._team, self._tol, self._watch = problem, team, tol, watch
        self._system = prepare(problem, team)
        self._passer = Passer(self._system, team)
        self._anderson = Anderson(team, self._system.pages, self._system.damping)
        self._passes = 0
        self._reason: str | None = None

    def solve(self) -> Solution:
        best_scores = scores = _start(self._problem)
        best = certificate = self._certify(scores)
        goal = 0.95 * (self._tol - best.allowance)
        while best.bound > self._tol and self._reason is None:
            noise = NOISE * best.allowance
            scores = self._improve(scores, certificate, max(goal, noise / 2))
            certificate = self._certify(scores)
            stalled = goal <= noise and best.measured / 2 <= certificate.measured <= best.allowance
            hopeless = self._tol < best.allowance and certificate.measured <= 4 * noise
            if certificate.bound < best.bound:
                best_scores, best = scores, certificate
            if stalled or hopeless:
                self._reason = self._reason or _too_small(self._tol, best)
            goal /= 4
        converged = bool(best.bound <= self._tol)
        reason = None if converged else self._reason
        return Solution(best_scores, best.bound, converged, self._passes, reason)

    def _certify(self, scores: Floats) -> Certificate:
        return certify(self._system, self._team, scores, self._anderson.first_residual, self._tol)

    def _improve(self, scores: Floats, certificate: Certificate, goal: float) -> Floats:
        """One round: passes until the estimated error meets `goal`, or there is reason to stop."""
        teleported = 1 - self._system.damping
        iterate = self._anderson.restart(certificate.measured * teleported)
        since_blend = 0
        while (estimate := iterate.relative_norm / teleported) > goal:
            if since_blend == STRIDE:
                iterate, since_blend = self._anderson.blend(iterate), 0
            elif self._passes == PASSES_MAX:
                self._reason = f"The limit of {PASSES_MAX:,} passes was reached."
                break
            elif self._watch and self._watch(self._passes, estimate):
                self._reason = "The run was interrupted."
                break
            else:
                self._passer.make_pass(iterate)
                self._passes += 1
                since_blend += 1
        values = scores * iterate.base
        values += iterate.correction
        values /= iterate.total or 1.0
        return _distribution_near(values, self._problem)


def _start(problem: Problem) -> Floats:
    start = problem.teleport if problem.start is None else problem.start
    if start is None:
        return np.full(problem.graph.pages, 1 / problem.graph.pages)
    return _distribution_near(np.array(start, np.float64), problem)


def _distribution_near(values: Floats, problem: Problem) -> Floats:
    """Make `values` a distribution, in place, with some value wherever value teleports.

    True ranks are at least twice this floor. Without it a pass could overwrite all of a poor
    start with zeros, and zero is a fixed point.
    """
    teleport = 1 / len(values) if problem.teleport is None else problem.teleport
    np.maximum(values, (1 - problem.damping) / 2 * teleport, out=values)
    values /= values.sum()
    return values


def _too_small(tol: float, best: Certificate) -> str:
    # With a margin, since another run ends on other rounding errors.
    smallest = 1.1 * (best.allowance + max(2 * best.measured, 4 * NOISE * best.allowance))
    return (
        f"The tolerance {tol:g} is too small to certify in floating point; "
        f"the smallest for this graph and damping is about {smallest:.1e}."
    )
