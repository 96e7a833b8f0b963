"""Blending a group's news along with its values, for `gauss_seidel.py`.

When all groups blend their iterates with the same weights, what they give each other changes too.
But that is linear in their values, so each group blends the news that it has already received, and
no second exchange is needed.
"""

from typing import NamedTuple

import numpy as np

from rayrank.arrays import Floats
from rayrank.compiled import in_place
from rayrank.solver.anderson import DEPTH, Blend
from rayrank.solver.passes import CHUNK
from rayrank.solver.system import Singles
from rayrank.solver.team import Part, Team, span


class _Past(NamedTuple):
    last: Floats  # before it was blended
    gaps: Singles  # in the slots of the iterate's own


class Follower:
    """A vector that is linear in the iterate, and that is set anew before each blend."""

    def __init__(self, vector: Floats, parts: list[Part], team: Team) -> None:
        self._vector, self._parts, self._team = vector, parts, team
        self._past = _Past(np.zeros(len(vector)), np.empty((DEPTH, len(vector)), np.float32))

    def blend(self, blend: Blend) -> None:
        self._team.run(_follow, self._parts, self._vector, self._past, blend)


@in_place
def _follow(part: Part, vector: Floats, past: _Past, blend: Blend) -> None:
    latest = past.gaps[blend.slot]
    for low in range(part.first, part.end, CHUNK):
        high = min(low + CHUNK, part.end)
        for row in span(low, high):
            latest[row], past.last[row] = vector[row] - past.last[row], vector[row]
        for slot in range(len(blend.factors)):
            factor, gap = blend.factors[slot], past.gaps[slot]
            if factor:
                for row in span(low, high):
                    vector[row] += factor * gap[row]
