"""PageRank in one process, on all cores, with a bound on its error."""

from rayrank.solver.driver import Solution, solve

__all__ = ["Solution", "solve"]
