"""The links of a large graph without locality, each of which would wait for memory in a row.

A *tile* holds the links from one *block* of sources into one *band* of targets, in the order of
their sources. Following them reads the sources' values from one end to the other, which a processor
foresees, and adds into totals that stay in its cache. Sorting into tiles is quick too, as they are
few. A link is one word: its source's number within the block, above its target's within the band.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from rayrank.arrays import Floats, Ints
from rayrank.compiled import in_place
from rayrank.solver.links import ONE, ROW_COST, SORTERS_MAX, Links, runs_of_sources
from rayrank.solver.sums import add_exactly
from rayrank.solver.team import Part, Team, balanced_parts, span

WORD_BITS = 32
# A wider band has more links from each stretch of sources, but its totals fit a slower cache.
BAND_BITS_MIN, BAND_BITS_MAX = 12, 18
# A page hears new values only from earlier bands, and threads take whole bands.
BANDS_MIN, BANDS_PER_THREAD_MIN = 32, 8


class Tiles(NamedTuple):
    offsets: Ints  # into `words` and `weights`: the first band's tiles, then the second's
    words: Ints
    weights: Floats
    band_bits: int  # the rest of a word's bits number the sources of a block
    blocks: int  # none if the links are in rows
    afar: int  # added to a source's number if it lies outside the target's part

    @property
    def band(self) -> int:
        return 1 << self.band_bits


NO_TILES = Tiles(np.zeros(1, np.int64), np.empty(0, np.uint32), np.empty(0), 0, 0, 0)


def sort_into_tiles(
    out: Links, targets: int, afar: int, team: Team
) -> tuple[Tiles, list[Part], Floats]:
    """The tiles, runs of bands that are about equal in work, and each page's self-loops."""
    widest = targets // max(BANDS_MIN, BANDS_PER_THREAD_MIN * team.size)
    bits = min(max(widest.bit_length() - 1, BAND_BITS_MIN), BAND_BITS_MAX)
    sources, band, block = len(out.offsets) - 1, 1 << bits, 1 << WORD_BITS - bits
    bands, blocks = -(-targets // band), -(-sources // block)
    sorters = runs_of_sources(out, min(team.size, SORTERS_MAX), 1 << BAND_BITS_MIN)
    cursors = np.zeros((len(sorters), blocks, bands), np.uint64)
    team.run(_count, sorters, out, bits, cursors)

    bounds = np.r_[0, np.cumsum(cursors.T, dtype=np.int64)]
    cursors.T[:] = bounds[:-1].reshape(cursors.T.shape)
    words, weights = np.empty(len(out.ends), np.uint32), np.empty(len(out.weights))
    tiles = Tiles(bounds[:: len(sorters)].copy(), words, weights, bits, blocks, afar)
    loops = np.zeros(sources)
    team.run(_fill, sorters, out, cursors, tiles, loops)

    work = np.diff(tiles.offsets[::blocks]) + ROW_COST * band
    return tiles, balanced_parts(work, team.size, band, targets), loops


@in_place
def _count(part: Part, out: Links, band_bits: int, all_counts: Ints) -> None:
    bits = np.uint64(band_bits)
    for source in span(part.first, part.end):
        counts = all_counts[part.number, source >> np.uint64(WORD_BITS - band_bits)]
        for link in range(out.offsets[source], out.offsets[source + ONE]):
            counts[np.uint64(out.ends[link]) >> bits] += ONE


@in_place
def _fill(part: Part, out: Links, all_cursors: Ints, tiles: Tiles, loops: Floats) -> None:
    weights, bits = out.weights, np.uint64(tiles.band_bits)
    in_band = (ONE << bits) - ONE
    for source in span(part.first, part.end):
        cursors = all_cursors[part.number, source >> np.uint64(WORD_BITS - tiles.band_bits)]
        for link in range(out.offsets[source], out.offsets[source + ONE]):
            target = np.uint64(out.ends[link])
            slot = cursors[target >> bits]
            cursors[target >> bits] = slot + ONE
            tiles.words[slot] = np.uint32(source << bits | target & in_band)
            if len(weights):
                tiles.weights[slot] = weights[link]
            if target == source:
                loops[source] += weights[link] if len(weights) else 1.0


@njit(inline="always")
def _first_from(tiles: Tiles, tile: int, source: int) -> int:
    """The tile's first link whose source is at or after that number within the block."""
    low, high = tiles.offsets[tile], tiles.offsets[tile + 1]
    if not 0 < source < 1 << WORD_BITS - tiles.band_bits:
        return int(low if source <= 0 else high)
    while low < high:  # with `np.searchsorted`, loading the kernel would import scipy.linalg
        middle = (low + high) >> 1
        if np.int64(tiles.words[middle]) >> tiles.band_bits < source:
            low = middle + 1
        else:
            high = middle
    return int(low)


@njit(inline="always")
def _add_links(
    words: Ints, weights: Floats, bits: Any, sent: Floats, totals: Floats, lost: Floats
) -> None:
    in_band = (ONE << bits) - ONE
    for link in span(0, len(words)):
        word = np.uint64(words[link])
        value, target = sent[word >> bits], word & in_band
        if len(weights):
            value *= weights[link]
        if len(lost):
            totals[target], lost[target] = add_exactly(totals[target], lost[target], value)
        else:
            totals[target] += value


@njit
def _add_run(
    tiles: Tiles, first: int, end: int, sent: Floats, totals: Floats, lost: Floats
) -> None:
    words, weights = tiles.words[first:end], tiles.weights[first:end]
    bits = np.uint64(tiles.band_bits)
    if len(weights) or len(lost):
        _add_links(words, weights, bits, sent, totals, lost)
    else:  # the same code, compiled without its tests
        _add_links(words, weights[:0], bits, sent, totals, lost[:0])


@njit
def add_band(
    tiles: Tiles, part: Part, low: int, sent: Floats, totals: Floats, lost: Floats
) -> None:
    """Add to `totals` what the band that begins at row `low` gets.

    Unless `lost` is empty, the rounding errors of the sums are added to it.
    """
    for block in range(tiles.blocks):
        tile = (low >> tiles.band_bits) * tiles.blocks + block
        base = block << WORD_BITS - tiles.band_bits
        own, others = sent[base:], sent[base + tiles.afar :]
        first = _first_from(tiles, tile, part.first - base)
        end = _first_from(tiles, tile, part.end - base)
        _add_run(tiles, tiles.offsets[tile], first, others, totals, lost)
        _add_run(tiles, first, end, own, totals, lost)
        _add_run(tiles, end, tiles.offsets[tile + 1], others, totals, lost)
