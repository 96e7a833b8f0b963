"""Who initiates when.

Every draw is a hash of the seed, a step and places in the whole graph. So the draws do not depend
on how pages are grouped, any group can repeat another's, and a restart needs no generator state.
"""

import math
from typing import NamedTuple

import numpy as np

from rayrank.arrays import Ints
from rayrank.compiled import kernel

_GAPS, _PICKS, _FAILURES = 1, 2, 3  # independent streams
_EPOCH_STEPS_MAX = 2048


class Schedule(NamedTuple):
    """The pages that initiate in a run of steps: in its k-th, `pages[starts[k]:starts[k + 1]]`."""

    starts: Ints  # int64
    pages: Ints  # int32: positions in the list of pages that the coins were made for

    def at(self, offset: int) -> Ints:
        return self.pages[self.starts[offset] : self.starts[offset + 1]]


def nobody(steps: int) -> Schedule:
    return Schedule(np.zeros(steps + 1, np.int64), np.empty(0, np.int32))


class Coins:
    """The paper's η: each of `pages` initiates in each step with the same probability."""

    def __init__(self, seed: int, probability: float, pages: Ints, total_pages: int) -> None:
        self._seed, self._probability = seed, probability
        self._pages = np.array(pages, np.int64)
        # A page skips geometrically through an epoch. An epoch is long enough that visiting each
        # page once costs no more than its initiations do.
        turns = max(2.0, 16384 / total_pages)
        self._epoch_steps = math.ceil(min(turns / probability, _EPOCH_STEPS_MAX))
        self._epochs: dict[int, Schedule] = {}

    def between(self, first_step: int, steps: int) -> Schedule:
        """Who initiates in `steps` steps, from `first_step` on."""
        number, offset = divmod(first_step, self._epoch_steps)
        if offset + steps <= self._epoch_steps:
            starts, pages = self._epoch(number)
            return Schedule(starts[offset : offset + steps + 1], pages)
        counts, parts = [np.zeros(1, np.int64)], []
        while steps > 0:
            starts, pages = self._epoch(number)
            starts = starts[offset : offset + steps + 1]
            counts.append(np.diff(starts))
            parts.append(pages[starts[0] : starts[-1]])
            number, offset, steps = number + 1, 0, steps - (len(starts) - 1)
        return Schedule(np.concatenate(counts).cumsum(), np.concatenate(parts))

    def _epoch(self, number: int) -> Schedule:
        if number not in self._epochs:
            self._epochs = {old: kept for old, kept in self._epochs.items() if old == number - 1}
            length = self._epoch_steps
            drawn = _draw_epoch(self._seed, self._probability, self._pages, number * length, length)
            self._epochs[number] = Schedule(*drawn)
        return self._epochs[number]


class Picks:
    """The paper's θ: one page of the whole graph initiates in each step, uniformly."""

    def __init__(self, seed: int, pages: Ints, total_pages: int) -> None:
        self._seed, self._total_pages = seed, total_pages
        self._order = np.argsort(pages, kind="stable").astype(np.int32)
        self._sorted = np.array(pages[self._order], np.int64)

    def between(self, first_step: int, steps: int) -> Schedule:
        """Which of `pages` are picked in `steps` steps, from `first_step` on."""
        seed, total = self._seed, self._total_pages
        return Schedule(*_draw_picks(seed, total, self._sorted, self._order, first_step, steps))


@kernel(inline="always")
def _mix(state: int, word: int) -> int:
    """Absorb a word, with the finaliser of SplitMix64."""
    z = (np.uint64(state) ^ np.uint64(word)) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))  # type: ignore[return-value]


@kernel
def _uniform(seed: int, stream: int, step: int, page: int, other: int) -> float:
    """A number in [0, 1)."""
    bits = _mix(_mix(_mix(_mix(_mix(0, seed), stream), step), page), other)
    return float(np.uint64(bits) >> np.uint64(11)) * 2.0**-53


@kernel
def link_draw(seed: int, step: int, source: int, target: int) -> float:
    """The link fails in this step if its draw is below the probability of failure."""
    return _uniform(seed, _FAILURES, step, source, target)


@kernel
def _draw_epoch(
    seed: int, probability: float, pages: Ints, first_step: int, steps: int
) -> tuple[Ints, Ints]:
    per_log = 0.0 if probability >= 1 else 1 / math.log1p(-probability)
    starts = np.zeros(steps + 2, np.int64)
    chosen = np.empty(0, np.int32)
    for placing in range(2):  # a counting sort: count first, then place
        for position in range(len(pages)):
            offset = 0
            while offset < steps:
                if probability < 1:
                    draw = _uniform(seed, _GAPS, first_step + offset, pages[position], 0)
                    offset += int(min(math.log1p(-draw) * per_log, steps))
                if offset >= steps:
                    break
                if placing:
                    chosen[starts[offset + 1]] = position
                    starts[offset + 1] += 1
                else:
                    starts[offset + 2] += 1
                offset += 1
        if not placing:
            for offset in range(2, steps + 2):
                starts[offset] += starts[offset - 1]
            chosen = np.empty(starts[-1], np.int32)
    return starts[:-1], chosen


@kernel
def find(ascending: Ints, wanted: int) -> int:
    """The position of `wanted` among distinct ascending numbers, or -1."""
    count = len(ascending)
    if count == 0 or wanted < ascending[0] or wanted > ascending[-1]:
        return -1
    # Distinct numbers confine the search, to one place if they are consecutive.
    low, high = max(0, count - 1 - (ascending[-1] - wanted)), min(count - 1, wanted - ascending[0])
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low if ascending[low] == wanted else -1


@kernel
def _draw_picks(
    seed: int, total_pages: int, ascending: Ints, order: Ints, first_step: int, steps: int
) -> tuple[Ints, Ints]:
    starts = np.zeros(steps + 1, np.int64)
    chosen = np.empty(steps, np.int32)
    count = 0
    for offset in range(steps):
        page = int(_uniform(seed, _PICKS, first_step + offset, 0, 0) * total_pages)
        position = find(ascending, page)
        if position >= 0:
            chosen[count] = order[position]
            count += 1
        starts[offset + 1] = count
    return starts, chosen[:count]
