"""Update termination: §6 and Algorithm 1.

Page i stops at step k if |y_i(k) - y_i(k - l)| <= δ y_i(k) for every l in 1..N_s, which needs
only the extremes of y over that window. They are kept per block of steps, in a ring. With blocks
of one step the rule is exact. With longer ones a page is tested at block ends only, over a window
rounded up to whole blocks, so it may stop later than the exact rule says, never earlier.

Each time the ring fills, its entries become extremes of their suffixes. The window's extreme is
then one such entry combined with the running extreme of the blocks written since.
"""

import math
from typing import NamedTuple

import numpy as np

from rayrank.arrays import Floats, Ints
from rayrank.compiled import kernel
from rayrank.schemes.settings import Termination

EXACT_ENTRIES_MAX = 2_000_000  # pages times window
_BLOCKS = 16


class Window(NamedTuple):
    """Recent extremes of y. A ring with no rows means that pages never stop."""

    delta: float
    block_steps: int
    ring_low: Floats  # blocks x pages
    ring_high: Floats
    recent_low: Floats  # over the blocks written since the ring last filled
    recent_high: Floats
    block_low: Floats  # over the block in progress
    block_high: Floats


def make_window(termination: Termination | None, start: Floats, total_pages: int) -> Window:
    if termination is None:
        ring, row = np.empty((0, 0)), np.empty(0)
        return Window(0.0, 1, ring, ring, row, row, row, row)
    exact = total_pages * termination.window <= EXACT_ENTRIES_MAX
    block_steps = 1 if exact else math.ceil(termination.window / _BLOCKS)
    shape = (math.ceil(termination.window / block_steps), len(start))
    rows = (np.array(start) for _ in range(4))
    return Window(float(termination.delta), block_steps, np.zeros(shape), np.zeros(shape), *rows)


@kernel
def observe(window: Window, total: Floats, x: Floats, stopped_at: Ints, step: int) -> int:
    """Take in y(step), stop the pages that pass the test, and return how many did."""
    low, high = window.block_low, window.block_high
    per_step = 1.0 / (step + 1)
    if step % window.block_steps:
        for page in range(len(x)):
            low[page] = min(low[page], total[page] * per_step)
            high[page] = max(high[page], total[page] * per_step)
        return 0

    blocks, sealed = len(window.ring_low), step // window.block_steps
    slot = (sealed - 1) % blocks
    _seal(window.ring_low, window.recent_low, low, slot, 1.0)
    _seal(window.ring_high, window.recent_high, high, slot, -1.0)
    for page in range(len(x)):
        low[page] = high[page] = total[page] * per_step
    if sealed < blocks:
        return 0

    older_low, older_high = (
        window.ring_low[(slot + 1) % blocks],
        window.ring_high[(slot + 1) % blocks],
    )
    recent_low, recent_high, delta = window.recent_low, window.recent_high, window.delta
    stops = 0
    for page in range(len(x)):
        y = low[page]
        above = max(recent_high[page], older_high[page]) - y
        below = y - min(recent_low[page], older_low[page])
        if (max(above, below) <= delta * y) & (stopped_at[page] < 0):
            stopped_at[page] = step
            x[page] = y
            stops += 1
    return stops


@kernel
def _seal(ring: Floats, recent: Floats, block: Floats, slot: int, sign: float) -> None:
    """Put a finished block in the ring. `sign` is 1 for minima and -1 for maxima."""
    row = ring[slot]
    for page in range(len(block)):
        row[page] = block[page]
        beats = slot == 0 or sign * block[page] < sign * recent[page]
        recent[page] = block[page] if beats else recent[page]
    if slot == len(ring) - 1:
        for earlier in range(slot - 1, -1, -1):
            row, later = ring[earlier], ring[earlier + 1]
            for page in range(len(block)):
                row[page] = sign * min(sign * row[page], sign * later[page])
