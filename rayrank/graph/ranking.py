"""The result of ranking a graph: a mapping from page to rank."""

import html
from collections.abc import Hashable, ItemsView, Iterator, Mapping, ValuesView
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from rayrank.arrays import Floats, Ints
from rayrank.errors import InputError
from rayrank.graph.labels import Labels, to_arrow

if TYPE_CHECKING:
    import pandas
    import polars

_SHOWN_PAGES = 10


class Ranking(Mapping[Any, float]):
    """A read-only mapping from page to rank, in the graph's page order.

    Attributes:
        scores: The ranks as an array, in page order.
        error_bound: A bound on the L1 distance of `scores` from the true PageRank. None for
            values that are not ranks.
        converged: Whether the tolerance was reached.
        links: The number of links in the graph.
    """

    def __init__(
        self,
        labels: Labels,
        scores: Floats,
        *,
        error_bound: float | None,
        converged: bool,
        links: int,
    ) -> None:
        self.labels = labels
        self.scores = scores
        self.error_bound = None if error_bound is None else float(error_bound)
        self.converged = bool(converged)
        self.links = int(links)

    def __len__(self) -> int:
        return len(self.scores)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.labels.keys())

    def __getitem__(self, page: Hashable) -> float:
        place = self._places.get(page)
        if place is None and isinstance(page, Integral):
            place = self._places.get(str(page))  # ids read from a text file are text
        if place is None:
            raise KeyError(page)
        return float(self.scores[place])

    def items(self) -> ItemsView[Any, float]:
        return _Items(self)

    def values(self) -> ValuesView[float]:
        return _Values(self)

    def top(self, count: int = 10) -> list[tuple[Any, float]]:
        """The `count` highest pages with their ranks, highest first, ties in page order."""
        if not isinstance(count, Integral) or count < 0:
            raise InputError(f"top needs a whole number of pages, 0 or more, not {count!r}")
        order = self._order(int(count))
        return list(zip(self.labels.keys(order), self.scores[order].tolist(), strict=True))

    def to_dict(self) -> dict[Any, float]:
        """A plain dict from page to rank, in page order."""
        ranks = dict(self.items())
        if len(ranks) < len(self):
            raise InputError("some pages share a label, so a dict would lose them; use to_arrow()")
        return ranks

    def to_arrow(self) -> pa.Table:
        """Columns `page` and `rank`, highest first. Labels that are not all integers are text."""
        order = self._order(len(self))
        columns = [self._arrow_labels(order), to_arrow(self.scores[order])]
        return pa.Table.from_arrays(columns, names=["page", "rank"])

    def to_pandas(self) -> "pandas.DataFrame":
        """Columns `page` and `rank`, highest first."""
        import pandas

        order = self._order(len(self))
        # pandas would turn a mix of integers and floats into floats.
        pages = self.labels.keys(order)
        mixed = len(set(map(type, pages))) > 1
        column = pandas.Series(pages, dtype=object if mixed else None)
        return pandas.DataFrame({"page": column, "rank": self.scores[order]})

    def to_polars(self) -> "polars.DataFrame":
        """Columns `page` and `rank`, highest first. Labels that are not all integers are text."""
        import polars

        return polars.DataFrame(self.to_arrow())

    def __repr__(self) -> str:
        shown = [f"{page!r}: {rank:.6g}" for page, rank in self.top(3)]
        return f"<Ranking of {self._caption()}: {', '.join(shown + ['...'] * (len(self) > 3))}>"

    def _repr_html_(self) -> str:
        # The classes keep a notebook from typesetting labels that hold dollar signs.
        rows = "".join(
            f'<tr><th>{place}</th><td style="text-align:left">{html.escape(str(page))}</td>'
            f"<td>{rank:#.6g}</td></tr>"
            for place, (page, rank) in enumerate(self.top(_SHOWN_PAGES), 1)
        )
        return (
            '<div class="tex2jax_ignore mathjax_ignore"><table><thead><tr><th></th>'
            '<th style="text-align:left">page</th><th>rank</th></tr></thead>'
            f"<tbody>{rows}</tbody></table><p>{self._caption()}</p></div>"
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_places"}

    def _caption(self) -> str:
        caption = f"{len(self):,} pages, {self.links:,} links"
        if self.error_bound is not None:
            caption += f", L1 error at most {format_bound(self.error_bound)}"
        return caption if self.converged else f"{caption}, not converged"

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        # Backwards, so that the first of two pages with one label is the one found.
        return dict(zip(reversed(self.labels.keys()), reversed(range(len(self))), strict=True))

    def _order(self, count: int) -> Ints:
        if count >= len(self):
            return highest_first(self.scores)
        if count == 0:
            return np.empty(0, np.int64)
        lowest = np.partition(self.scores, -count)[-count]
        candidates = np.flatnonzero(self.scores >= lowest)
        return candidates[highest_first(self.scores[candidates])[:count]]

    def _arrow_labels(self, order: Ints) -> pa.Array:
        if all(isinstance(key, Integral) for key in self.labels.keys(order[:1])):
            try:
                pages = pa.array(self.labels.keys(order))
            except (pa.ArrowException, OverflowError):
                return self.labels.text(order)
            if pa.types.is_integer(pages.type):
                return pages
        return self.labels.text(order)


class _Items(ItemsView[Any, float]):
    """Pairs by position: quick, and right for two pages that share a label."""

    _mapping: Ranking

    def __iter__(self) -> Iterator[tuple[Any, float]]:
        return zip(self._mapping, self._mapping.scores.tolist(), strict=True)


class _Values(ValuesView[float]):
    _mapping: Ranking

    def __iter__(self) -> Iterator[float]:
        return iter(self._mapping.scores.tolist())


def highest_first(scores: Floats) -> Ints:
    """The pages by falling score, ties in page order."""
    # NumPy sorts plain integers several times as fast as it orders indices. So sort the scores'
    # leading bits with the page behind them, which leaves the stable sort next to nothing to do.
    page_bits = np.uint64(len(scores).bit_length())
    keys = ~np.add(scores, 0.0, dtype=np.float64).view(np.uint64)  # the addition turns -0 into 0
    keys >>= page_bits
    keys <<= page_bits
    keys |= np.arange(len(scores), dtype=np.uint64)
    keys.sort()
    rough = keys.view(np.int64)
    rough &= (1 << int(page_bits)) - 1
    order: Ints = rough[np.argsort(-scores[rough], kind="stable")]
    return order


def format_bound(bound: float) -> str:
    """Two digits of an error bound, rounded up so that it is still a bound."""
    text = f"{bound:.1e}"
    if float(text) < bound:
        text = f"{float(text) + 10.0 ** (int(text.partition('e')[2]) - 1):.1e}"
    return f"{float(text):.2g}"
