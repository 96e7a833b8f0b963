"""The graphs of Ishii and Tempo (2010): the four pages of Example 1, and the random web of §8."""

import re

import numpy as np

from rayrank.arrays import Ints
from rayrank.errors import InputError
from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels, to_arrow

MAX_PAGES = 10_000_000  # about 1.8 billion links
_POPULAR_PAGES = 10
_MAX_OTHER_LINKS = 333
_BLOCK_PAGES = 8192  # bounds the memory for drawing; changing it changes the large graphs


def is_generator(name: str) -> bool:
    return name == "example" or name.startswith("paper:")


def generate(name: str) -> Graph | None:
    """The graph called "example", "paper:N" or "paper:N:SEED"; None for any other name."""
    if name == "example":
        return _four_pages()
    if not name.startswith("paper:"):
        return None
    match = re.fullmatch(r"paper:([0-9]{1,18})(?::([0-9]{1,20}))?", name)
    if not match:
        raise InputError(f"graph {name!r}: write paper:PAGES or paper:PAGES:SEED, as in paper:1000")
    pages, seed = int(match[1]), int(match[2] or 0)
    if not 4 <= pages <= MAX_PAGES:
        raise InputError(f"graph {name!r}: the pages must number from 4 to {MAX_PAGES:,}")
    return _four_pages() if pages == 4 else _random_web(pages, np.random.default_rng(seed))


def _four_pages() -> Graph:
    return _numbered(np.array([0, 1, 3, 5, 8]), np.array([1, 2, 3, 1, 3, 0, 1, 2], np.int32))


def _numbered(offsets: Ints, targets: Ints) -> Graph:
    labels = Labels(to_arrow(np.arange(1, len(offsets))), as_text=True)
    return Graph(offsets, targets, None, labels, len(targets))


def _random_web(pages: int, rng: "np.random.Generator") -> Graph:
    """A few popular pages with links from over 90% of all, and uniform links to the others."""
    popular = min(_POPULAR_PAGES, pages - 3)
    admires = _links_to_popular(pages, popular, rng)
    most = max(2, min(pages // 3, _MAX_OTHER_LINKS, pages - popular - 1))
    degrees = rng.integers(2, most, pages, endpoint=True)
    offsets = np.r_[0, np.cumsum(degrees + admires.sum(axis=1))]
    targets = np.empty(offsets[-1], np.int32)
    for first in range(0, pages, _BLOCK_PAGES):
        end = min(first + _BLOCK_PAGES, pages)
        rows, columns = np.nonzero(admires[first:end])
        others = _links_to_others(np.arange(first, end), degrees[first:end], popular, pages, rng)
        links = np.sort(np.r_[(rows + first) * pages + columns, others])
        targets[offsets[first] : offsets[end]] = links % pages
    return _numbered(offsets, targets)


def _links_to_popular(pages: int, popular: int, rng: "np.random.Generator") -> np.ndarray:
    """Whether each page (row) links to each popular page (column)."""
    admires = np.zeros((pages, popular), bool)
    for page in range(popular):
        count = rng.integers(min(pages * 9 // 10 + 1, pages - 1), pages)
        sources = rng.choice(pages - 1, count, replace=False)
        admires[sources + (sources >= page), page] = True
    return admires


def _links_to_others(
    sources: Ints, degrees: Ints, popular: int, pages: int, rng: "np.random.Generator"
) -> Ints:
    """Distinct links to pages that are not popular, each as `source * pages + target`."""
    choices = pages - popular - (sources >= popular)
    row = np.repeat(np.arange(len(sources)), degrees)
    # Sorted draws with repeats become distinct when each is moved up by its place in its row.
    # A random turn of the row then makes all targets equally likely.
    draws = np.sort(row * pages + rng.integers((choices - degrees + 1)[row])) % pages
    draws += np.arange(len(row)) - (np.cumsum(degrees) - degrees)[row]
    targets = popular + (draws + rng.integers(choices)[row]) % choices[row]
    source = sources[row]
    return source * pages + targets + ((source >= popular) & (targets >= source))
