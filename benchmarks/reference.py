"""The answer that all are checked against: a plain power method, run as far as it goes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.harness import Failed
from benchmarks.peers import DAMPING, Links, power_step

TOL = 1e-9
REFERENCE_ERROR = 2e-12  # allowed for the reference's own error, which is mostly rounding
_STEPS_MAX = 220  # 2 * DAMPING**220 < 1e-15


@dataclass(frozen=True)
class Reference:
    ids: np.ndarray
    ranks: np.ndarray
    links: int
    loosest_tolerance: float  # stops a power method at the first iterate that is within TOL

    def check(self, who: str, ranks: Any, limit: float = TOL) -> float:
        """The L1 error of ranks in page order, which must be within `limit`."""
        error = float(np.abs(np.asarray(ranks) - self.ranks).sum())
        if not error <= limit + REFERENCE_ERROR:
            raise Failed(f"{who} is off by {error:.3e} in L1, and may be by {limit:.3e}")
        return error

    def check_labelled(self, who: str, ids: Any, ranks: Any, limit: float = TOL) -> float:
        ids = np.asarray(ids, np.int64)
        order = np.argsort(ids)
        if not np.array_equal(ids[order], self.ids):
            raise Failed(f"{who} ranked other pages than the graph has")
        return self.check(who, np.asarray(ranks)[order], limit)

    def check_json(self, who: str, result: dict[str, Any], limit: float = TOL) -> float:
        """Check the JSON of a rayrank command, and that the bound it reports is true."""
        ids = [int(row["page"]) for row in result["ranks"]]
        ranks = [row["rank"] for row in result["ranks"]]
        return self.check_labelled(who, ids, ranks, min(limit, result["error_bound"]))


def make_reference(links: Links) -> Reference:
    step = power_step(links)
    exact = ranks = np.full(len(links.ids), 1 / len(links.ids))
    changes: list[float] = []
    while len(changes) < _STEPS_MAX and (not changes or changes[-1] > 1e-13 * (1 - DAMPING)):
        last, exact = exact, step(exact)
        changes.append(float(np.abs(exact - last).sum()))

    # The peers that take a tolerance all make these same iterates, so no search is needed.
    for change in changes:
        ranks = step(ranks)
        if np.abs(ranks - exact).sum() <= TOL:
            # Changes shrink by at least the damping, so this lies below the one before.
            loosest = max(change / DAMPING**0.5, 1e-15)
            return Reference(links.ids, exact, len(links.sources), loosest)
    raise AssertionError("the last iterate is the reference itself")
