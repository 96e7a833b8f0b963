"""The scheme of `rank` on Ray: asynchronous Gauss-Seidel passes, built for speed.

A step is a pass in which each page sets x_i = (1 - m) (A x + D u)_i + m S v_i, with its self-loop
solved out, and passes the change along its out-links. Groups exchange the running totals of what
they give each other's pages, and their parts of the sums S and D. Teleporting m S, not m, removes
the slow mode that a wrong total would be; the price is that x tends to a multiple of PageRank.

A page waits while its change is small for the links that it would have to follow. That saves most
of the work, and most of the traffic, since only totals that changed are sent. Before every second
pass, a group blends its last iterates.

None of these shortcuts is proven to converge under every timing. So after twice the passes that the
power method would need, all are dropped, which leaves a contraction.
"""

import math

import numpy as np

from rayrank.arrays import Floats, Ints, read_only
from rayrank.compiled import in_place, kernel
from rayrank.prefetch import LINKS_AHEAD, prefetch, prefetch_target
from rayrank.schemes.base import Scheme
from rayrank.schemes.blending import Blender, Iterate
from rayrank.schemes.settings import Settings
from rayrank.sharding.shard import Shard

# A group's sums open each of its messages: S, D, the change that it found, and a pass's cost.
_CHANGE, _COST = 2, 3
_SUMS = 4
_WAITING_SHARE = 0.5  # of the change that the pass before found, at most
_PAGE_COST = 4  # updating a page costs about as much as following this many links
_BLEND_CHANGE_MIN = 1e-12  # below it, a blend would fit rounding errors
_RECOUNT_PASSES = 64  # blends magnify the rounding errors of the running totals

Rows = tuple[Ints, Ints, Floats]


class GaussSeidel(Scheme):
    state = ("x", "gathered", "arrived", "given", "heard", "sums")
    absolute = exponential = broadcasts = True
    uses = frozenset({"start"})

    def __init__(self, shard: Shard, settings: Settings) -> None:
        super().__init__(shard, settings)
        self._inner, self._outbound = shard.inner.arrays(), shard.outbound.arrays()
        self._scale, self._teleport = read_only(shard.scale), read_only(shard.teleport)
        self._sink = self._teleport if shard.dangling is None else read_only(shard.dangling)
        self._dangling_pages = np.flatnonzero(shard.scale == 0)
        _, _, self._exits, self._entries = zip(*map(shard.border, range(shard.groups)), strict=True)
        self._hasty_passes = 2 * math.log(1e15) / (1 - shard.damping)
        self._gains = np.empty(len(shard.pages))
        self._blender = Blender(self._teleport, self._sink)

        self.x = np.array(shard.start)
        self.heard: dict[int, Floats] = {}
        self._recount()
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
            return  # a pass with half the picture would spoil a warm start
        for step in range(first_step, first_step + steps):
            hasty = step < self._hasty_passes
            change, cost = self.sums[:, _CHANGE:].sum(axis=0)
            if step and step % _RECOUNT_PASSES == 0:
                self._recount()
            if hasty and step % 2 == 0 and change > _BLEND_CHANGE_MIN:
                self._blend()
            total, dangling = self.sums[:, :_CHANGE].sum(axis=0)
            teleported, sunk = self._jumps(total if hasty else 1.0, dangling)
            found, followed = _pass(
                self._inner, self._outbound, self._scale, self._gains, shard.damping,
                teleported, self._teleport, sunk, self._sink,
                _WAITING_SHARE * change / cost if hasty else 0.0,
                self.x, self.gathered, self.arrived, self.given,
            )  # fmt: skip
            self.sums[shard.group, :_COST] = *self._totals(), found
            self.values_sent += followed

    def send(self, peer: int) -> Floats:
        return np.concatenate([self.sums[self.shard.group], self.given.take(self._exits[peer])])

    def receive(self, peer: int, message: Floats) -> None:
        self.sums[peer], totals = message[:_SUMS], message[_SUMS:]
        earlier = self.heard.get(peer)
        earlier = np.zeros(len(totals)) if earlier is None else earlier
        _take_in(self._entries[peer], read_only(totals), read_only(earlier), self.arrived)
        self.heard[peer] = totals

    def estimate(self) -> Floats:
        return self.x

    def _recount(self) -> None:
        """Work out afresh all that follows from the values."""
        shard = self.shard
        self.gathered, self.given = np.zeros(len(self.x)), np.zeros(len(shard.ghosts))
        links = self._inner, self._outbound, self._scale
        _begin(*links, shard.damping, self.x, self.gathered, self.given, self._gains)
        self.arrived = np.zeros(len(self.x))
        for peer, totals in self.heard.items():
            self.arrived[self._entries[peer]] += totals
        self._blender.forget()

    def _blend(self) -> None:
        own = self.sums[self.shard.group, :_CHANGE]
        others = self.sums[:, :_CHANGE].sum(axis=0) - own
        latest = Iterate(self.x, self.gathered, self.given, self._jumps(*own))
        self._blender.blend(latest, self.arrived, self._jumps(*others))
        own[:] = self._totals()

    def _jumps(self, total: float, dangling: float) -> Floats:
        return np.array([(1 - self.shard.damping) * total, self.shard.damping * dangling])

    def _totals(self) -> tuple[float, float]:
        return self.x.sum(), self.x.take(self._dangling_pages).sum()


@kernel(inline="always")
def _pass_on(rows: Rows, page: int, scale: float, amount: float, into: Floats) -> None:
    offsets, targets, weights = rows
    links = range(np.uint64(offsets[page]), np.uint64(offsets[page + 1]))
    if len(weights):
        for link in links:
            prefetch_target(into, targets, link, 1)
            into[np.uint32(targets[link])] += weights[link] * scale * amount
    else:
        for link in links:
            prefetch_target(into, targets, link, 1)
            into[np.uint32(targets[link])] += scale * amount


@in_place
def _begin(
    inner: Rows,
    outbound: Rows,
    scale: Floats,
    damping: float,
    x: Floats,
    gathered: Floats,
    given: Floats,
    gains: Floats,
) -> None:
    """Pass on the values. `gains` gets what each page's self-loops multiply a change by."""
    offsets, targets, weights = inner
    for page in range(len(x)):
        _pass_on(inner, page, scale[page], damping * x[page], gathered)
        _pass_on(outbound, page, scale[page], damping * x[page], given)
        kept = 0.0
        for link in range(offsets[page], offsets[page + 1]):
            if targets[link] == page:
                kept += weights[link] if len(weights) else 1.0
        gains[page] = 1 / (1 - damping * min(1.0, kept * scale[page]))


@kernel
def _take_in(entries: Ints, totals: Floats, earlier: Floats, arrived: Floats) -> None:
    for index in range(len(entries)):
        arrived[np.uint32(entries[index])] += totals[index] - earlier[index]


@in_place
def _pass(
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
    arrived: Floats,
    given: Floats,
) -> tuple[float, int]:
    """Return the change found, and the links followed."""
    inner_offsets, outbound_offsets = inner[0], outbound[0]
    found, followed = 0.0, 0
    for page in range(len(x)):
        prefetch(inner[1], inner_offsets[page] + LINKS_AHEAD)
        prefetch(inner[1], inner_offsets[page] + LINKS_AHEAD + 16)
        inflow = arrived[page] + teleported * teleport[page] + sunk * sink[page]
        change = gathered[page] + inflow - x[page]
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
