"""The scheme of `rank` on Ray: asynchronous Gauss-Seidel sweeps, built for speed.

A step is a sweep in which each page sets x_i = (1 - m) (A x + D u)_i + m S v_i, with its self-loop
solved out, and passes the change along its out-links. Groups exchange the running totals of what
they give each other's pages, and their parts of the sums S and D. Teleporting m S, not m, removes
the slow mode that a wrong total would be; the price is that x tends to a multiple of PageRank.

A page waits while its change is small for the links that it would have to follow. That saves most
of the work, and most of the traffic, since only totals that changed are sent.

Neither shortcut is proven to converge under every timing. So after twice the sweeps that the power
method would need, both are dropped, which leaves a contraction.
"""

import math

import numpy as np
from numba import njit

from rayrank.arrays import Floats, Ints, read_only
from rayrank.graph.shard import Shard
from rayrank.schemes.base import Scheme, Settings
from rayrank.schemes.compiled import in_place

_TOTAL, _DANGLING, _CHANGE, _COST = range(4)  # a group's sums, which open each of its messages
_SUMS = 4
_WAITING_SHARE = 0.4  # of the change that the sweep before found, at most
_PAGE_COST = 4  # updating a page costs about as much as following this many links

Rows = tuple[Ints, Ints, Floats]


class Sweeps(Scheme):
    state = ("x", "gathered", "given", "heard", "sums")
    absolute = exponential = broadcasts = True
    uses = frozenset({"start"})

    def __init__(self, shard: Shard, settings: Settings) -> None:
        super().__init__(shard, settings)
        self._inner, self._outbound = shard.inner.arrays(), shard.outbound.arrays()
        self._scale, self._teleport = read_only(shard.scale), read_only(shard.teleport)
        self._sink = self._teleport if shard.dangling is None else read_only(shard.dangling)
        self._dangling_pages = np.flatnonzero(shard.scale == 0)
        self._borders = {peer: shard.border(peer) for peer in range(shard.groups)}
        self._hasty_sweeps = 2 * math.log(1e15) / (1 - shard.damping)

        self.x = np.array(shard.start)
        self.gathered = np.zeros(len(self.x))  # (1 - m) A x
        self.given = np.zeros(len(shard.ghosts))
        self._gains = _begin(
            self._inner,
            self._outbound,
            self._scale,
            shard.damping,
            self.x,
            self.gathered,
            self.given,
        )
        self.heard: dict[int, Floats] = {}
        self.sums = np.zeros((shard.groups, _SUMS))
        links = len(shard.inner.targets) + len(shard.outbound.targets)
        self.sums[shard.group, _COST] = links + _PAGE_COST * len(self.x)
        self.sums[shard.group, :_CHANGE] = self._totals()

    @classmethod
    def rate(cls, settings: Settings, pages: int) -> float:
        return 1.0

    def advance(self, first_step: int, steps: int) -> None:
        shard = self.shard
        if len(self.heard) < shard.groups - 1:
            return  # a sweep with half the picture would spoil a warm start
        for step in range(first_step, first_step + steps):
            total, dangling, change, cost = self.sums.sum(axis=0)
            hasty = step < self._hasty_sweeps
            jumps = (1 - shard.damping) * (total if hasty else 1.0), shard.damping * dangling
            found, followed = _sweep(
                self._inner, self._outbound, self._scale, self._gains, shard.damping,
                jumps[0], self._teleport, jumps[1], self._sink,
                _WAITING_SHARE * change / cost if hasty else 0.0, self.x, self.gathered, self.given,
            )  # fmt: skip
            self.sums[shard.group, :_COST] = *self._totals(), found
            self.values_sent += followed

    def send(self, peer: int) -> Floats:
        return np.concatenate([self.sums[self.shard.group], self.given[self._borders[peer].exits]])

    def receive(self, peer: int, message: Floats) -> None:
        self.sums[peer], totals = message[:_SUMS], message[_SUMS:]
        self.gathered[self._borders[peer].entries] += totals - self.heard.get(peer, 0.0)
        self.heard[peer] = totals

    def estimate(self) -> Floats:
        return self.x

    def _totals(self) -> tuple[float, float]:
        return self.x.sum(), self.x.take(self._dangling_pages).sum()


@njit(cache=True, nogil=True, inline="always")
def _pass_on(rows: Rows, page: int, scale: float, amount: float, into: Floats) -> None:
    offsets, targets, weights = rows
    links = range(np.uint64(offsets[page]), np.uint64(offsets[page + 1]))
    if len(weights):
        for link in links:
            into[np.uint32(targets[link])] += weights[link] * scale * amount
    else:
        for link in links:
            into[np.uint32(targets[link])] += scale * amount


@njit(cache=True, nogil=True)
def _begin(
    inner: Rows,
    outbound: Rows,
    scale: Floats,
    damping: float,
    x: Floats,
    gathered: Floats,
    given: Floats,
) -> Floats:
    """Pass on the start values. Return what each page's self-loops multiply a change by."""
    offsets, targets, weights = inner
    gains = np.empty(len(x))
    for page in range(len(x)):
        _pass_on(inner, page, scale[page], damping * x[page], gathered)
        _pass_on(outbound, page, scale[page], damping * x[page], given)
        kept = 0.0
        for link in range(offsets[page], offsets[page + 1]):
            if targets[link] == page:
                kept += weights[link] if len(weights) else 1.0
        gains[page] = 1 / (1 - damping * min(1.0, kept * scale[page]))
    return gains


@in_place
def _sweep(
    inner: Rows,
    outbound: Rows,
    scale: Floats,
    gains: Floats,
    damping: float,
    teleported: float,
    teleport: Floats,
    sunk: float,
    sink: Floats,
    threshold: float,
    x: Floats,
    gathered: Floats,
    given: Floats,
) -> tuple[float, int]:
    """Return the change found, and the links followed."""
    inner_offsets, outbound_offsets = inner[0], outbound[0]
    found, followed = 0.0, 0
    for page in range(len(x)):
        change = gathered[page] + teleported * teleport[page] + sunk * sink[page] - x[page]
        found += abs(change)
        links = inner_offsets[page + 1] - inner_offsets[page]
        links += outbound_offsets[page + 1] - outbound_offsets[page]
        if abs(change) > threshold * (links + _PAGE_COST):
            updated = x[page] + change * gains[page]
            change, x[page] = updated - x[page], updated  # pass on exactly what was kept
            _pass_on(inner, page, scale[page], damping * change, gathered)
            _pass_on(outbound, page, scale[page], damping * change, given)
            followed += links
    return found, followed
