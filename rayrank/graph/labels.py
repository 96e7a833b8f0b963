"""The names of a graph's pages, in page order."""

from collections.abc import Hashable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayrank.arrays import Ints


class Labels:
    """Page names, held in the cheapest form that keeps them exact.

    `values` is an Arrow array of strings or integers, or a sequence of Python objects. With
    `as_text`, integers stand for the text that a file spelled them with.
    """

    def __init__(self, values: pa.Array | Sequence[Hashable], *, as_text: bool = False) -> None:
        self._values = values
        self._as_text = as_text

    def __len__(self) -> int:
        return len(self._values)

    def keys(self, pages: Ints | None = None) -> list[Hashable]:
        """The labels of `pages` (all by default) as Python objects."""
        if isinstance(self._values, pa.Array):
            if self._as_text:
                return self.text(pages).to_pylist()
            return (self._values if pages is None else self._values.take(pages)).to_pylist()
        return list(self._values) if pages is None else [self._values[page] for page in pages]

    def text(self, pages: Ints | None = None) -> pa.Array:
        """The labels of `pages` (all by default) as Arrow strings."""
        if isinstance(self._values, pa.Array):
            return (self._values if pages is None else self._values.take(pages)).cast(pa.string())
        return pa.array([str(key) for key in self.keys(pages)], pa.string())

    def find(self, keys: pa.Array | Sequence[Hashable]) -> Ints:
        """The page of each key, or -1. Keys from a file come as Arrow strings."""
        if not isinstance(keys, pa.Array):
            if not isinstance(self._values, pa.Array):
                pages = {key: page for page, key in enumerate(self._values)}
                return np.array([pages.get(key, -1) for key in keys], np.int64)
            keys = pa.array([str(key) for key in keys], pa.string())
        return pc.index_in(keys, value_set=self.text()).fill_null(-1).to_numpy()
