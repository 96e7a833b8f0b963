"""Sweep until the certificate meets the tolerance, or until it is clear that it will not."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rayrank.arrays import Floats
from rayrank.graph.problem import Problem
from rayrank.solver.certificate import certify
from rayrank.solver.system import prepare
from rayrank.solver.team import Team, threads_for

Watch = Callable[[int, float], bool | None]

SWEEPS_MAX = 100_000


@dataclass(frozen=True, eq=False)
class Solution:
    scores: Floats  # not negative, sum 1
    error_bound: float  # on the true L1 error of `scores`, rounding included
    converged: bool
    sweeps: int
    reason: str | None  # why it did not converge


def solve(problem: Problem, tol: float, *, watch: Watch | None = None) -> Solution:
    """Find the PageRank to within `tol` in L1."""
    pages = problem.graph.pages
    with Team(threads_for(pages, len(problem.graph.targets)), pages) as team:
        system = prepare(problem, team)
        start = problem.teleport if problem.start is None else problem.start
        scores = np.ones(pages) if start is None else np.array(start, np.float64)
        residual = np.empty(pages)
        sweeps = 0
        while True:
            np.maximum(scores, 0, out=scores)
            scores /= scores.sum()
            certificate = certify(system, team, scores, residual, tol)
            bound = certificate.bound
            if bound <= tol:
                return Solution(scores, bound, True, sweeps, None)
            if certificate.allowance > tol and certificate.measured < certificate.allowance:
                reason = f"The tolerance is too small to certify; the smallest is {bound:.2g}."
            elif sweeps == SWEEPS_MAX:
                reason = f"The limit of {SWEEPS_MAX:,} sweeps was reached."
            elif watch and watch(sweeps, bound):
                reason = "The run was interrupted."
            else:
                scores += residual
                sweeps += 1
                continue
            return Solution(scores, bound, False, sweeps, reason)
