"""Anderson acceleration within one group, for `gauss_seidel.py`.

What a group's pages give is linear in their values, so a blend of iterates needs no pass over the
links. The weights minimise the 2-norm of the group's own residual, with the other groups held at
their latest news. So no group waits for another, and none can raise its residual by blending.
"""

from typing import Any, NamedTuple

import numpy as np

from rayrank.arrays import Floats
from rayrank.compiled import kernel


class Iterate(NamedTuple):
    """A group's values, and all that is linear in them."""

    x: Floats
    gathered: Floats  # (1 - m) A x over the inner links
    given: Floats  # the same over the outbound links
    jumps: Floats  # two numbers: the value that it teleports, and that its dangling pages pass on


class Blender:
    def __init__(self, teleport: Floats, sink: Floats) -> None:
        self._teleport, self._sink = teleport, sink
        self._earlier: list[Iterate] = []  # at most two, the older first

    def forget(self) -> None:
        self._earlier = []

    def blend(self, latest: Iterate, arrived: Floats, other_jumps: Floats) -> None:
        """Remember `latest`, and turn it into the best blend of itself and the two before it."""
        if len(self._earlier) < 2:
            self._earlier.append(Iterate(*(part.copy() for part in latest)))
            return
        older, newer = self._earlier
        products = _products(older, newer, latest, arrived, other_jumps, self._teleport, self._sink)
        weights: Any = np.linalg.lstsq(products[:, :2], -products[:, 2], rcond=1e-12)[0]
        # Zero has no residual either, so a blend that loses much of the value is no progress.
        teleported = latest.jumps[0]
        gained = weights @ (older.jumps[0] - teleported, newer.jumps[0] - teleported)
        if not abs(gained) <= (teleported + other_jumps[0]) / 4:
            weights[:] = 0.0
        for parts in zip(older, newer, latest, strict=True):
            _mix(*parts, weights)
        self._earlier = [newer, older]


@kernel(fastmath={"reassoc", "contract"})
def _products(
    older: Iterate,
    newer: Iterate,
    latest: Iterate,
    arrived: Floats,
    other_jumps: Floats,
    teleport: Floats,
    sink: Floats,
) -> Floats:
    """The normal equations, in the latest residual r and the earlier ones' differences a and b."""
    teleported, sunk = latest.jumps[0], latest.jumps[1]
    a_teleported, a_sunk = older.jumps[0] - teleported, older.jumps[1] - sunk
    b_teleported, b_sunk = newer.jumps[0] - teleported, newer.jumps[1] - sunk
    teleported, sunk = teleported + other_jumps[0], sunk + other_jumps[1]
    aa = ab = bb = ar = br = 0.0
    for page in range(len(arrived)):
        v, u, own = teleport[page], sink[page], latest.gathered[page] - latest.x[page]
        r = own + arrived[page] + teleported * v + sunk * u
        a = older.gathered[page] - older.x[page] - own + a_teleported * v + a_sunk * u
        b = newer.gathered[page] - newer.x[page] - own + b_teleported * v + b_sunk * u
        aa, ab, bb, ar, br = aa + a * a, ab + a * b, bb + b * b, ar + a * r, br + b * r
    products = np.empty((2, 3))
    products[0, 0], products[0, 1], products[0, 2] = aa, ab, ar
    products[1, 0], products[1, 1], products[1, 2] = ab, bb, br
    return products


@kernel
def _mix(older: Floats, newer: Floats, latest: Floats, weights: Floats) -> None:
    """Blend into `latest`, whose old values take the place of `older`."""
    first, second = weights[0], weights[1]
    for index in range(len(latest)):
        value = latest[index]
        latest[index] = value + first * (older[index] - value) + second * (newer[index] - value)
        older[index] = value
