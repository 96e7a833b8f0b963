"""A graph from a pandas, Polars or Arrow table with one link in each row."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayrank.errors import InputError
from rayrank.graph.converters import from_ends, from_pairs, is_instance
from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels

# In order of preference: a crawler's export has both Destination and an unrelated Target.
_SOURCES = ("source", "src", "from", "sourceid", "fromnodeid", "fromid", "origin")
_TARGETS = ("destination", "target", "dst", "dest", "to", "targetid", "tonodeid", "toid")
_WEIGHTS = ("weight", "weights")


def from_frame(frame: Any) -> Graph:
    """Columns go by their names; failing that, the first two are the source and the target."""
    if is_instance(frame, "pandas", "DataFrame"):
        columns = [frame.iloc[:, place] for place in _choose(list(frame.columns))]
        try:
            arrays = [pa.array(column) for column in columns]
        except (pa.ArrowException, OverflowError):  # Python objects, or a mix of types
            return from_pairs(zip(*columns, strict=True))
        if any(pa.types.is_nested(array.type) for array in arrays):  # tuples as labels
            return from_pairs(zip(*columns, strict=True))
    else:
        try:
            table = pa.table(frame)
        except (pa.ArrowException, TypeError, ValueError) as error:
            raise InputError(f"graph: not a table of links: {error}") from None
        arrays = table.select(_choose(table.column_names)).columns
    return _from_columns(*map(_plain, arrays))


def _choose(names: Sequence[Any]) -> list[int]:
    """The places of the source, the target and, if there is one, the weight."""
    plain = [re.sub(r"[\s_]", "", str(name).lower()) for name in names]
    source, target, weight = (
        next((plain.index(name) for name in known if name in plain), None)
        for known in (_SOURCES, _TARGETS, _WEIGHTS)
    )
    others = [place for place in range(len(names)) if place not in (source, target, weight)]
    missing = (source is None) + (target is None)
    if len(others) < missing or (missing == 1 and len(others) > 1):
        raise InputError(
            f"graph: cannot tell the links in a table with the columns {list(names)}; "
            "name them source, target and, if there is one, weight"
        )
    ends = [others.pop(0) if place is None else place for place in (source, target)]
    if weight is None and missing == 2 and others:
        raise InputError(
            f"graph: cannot tell whether the column {names[others[0]]!r} holds weights; name the "
            "columns source, target and, if there is one, weight, or pass only two columns"
        )
    return ends if weight is None else [*ends, weight]


def _plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if kind not in (pa.string(), pa.large_string(), pa.string_view()):
        return column.cast(kind)
    if pa.types.is_dictionary(column.type):
        return column.dictionary.cast(pa.large_string()).take(column.indices)
    return column.cast(pa.large_string())


def _from_columns(sources: pa.Array, targets: pa.Array, weights: pa.Array | None = None) -> Graph:
    for role, column in (("source", sources), ("target", targets), ("weight", weights)):
        if column is not None:
            row = pc.index(pc.is_null(column, nan_is_null=True), True).as_py()
            if row >= 0:
                raise InputError(f"graph: row {row} of the table has no {role}")
    if weights is not None and pa.types.is_temporal(weights.type):
        raise InputError(f"graph: the weights must be numbers, not {weights.type}")
    values = None if weights is None else weights.to_numpy(zero_copy_only=False)
    kind = _shared_type(sources, targets)
    if kind is None:
        rest = [] if values is None else [values]
        return from_pairs(zip(sources.to_pylist(), targets.to_pylist(), *rest, strict=True))
    # Interleaved, so that pages are numbered in order of appearance, as for pairs.
    order = np.arange(2 * len(sources)).reshape(2, -1).T.ravel()
    ends = (
        pa.concat_arrays([sources.cast(kind), targets.cast(kind)]).take(order).dictionary_encode()
    )
    names = ends.dictionary.cast(pa.string()) if kind == pa.large_string() else ends.dictionary
    return from_ends(ends.indices.to_numpy(), values, Labels(names))


def _shared_type(*columns: pa.Array) -> pa.DataType | None:
    """The type in which Arrow holds both columns' labels exactly, if there is one."""
    kinds = {column.type for column in columns}
    if kinds in ({pa.large_string()}, {pa.uint64()}):
        return kinds.pop()
    if not all(map(pa.types.is_integer, kinds)):
        return None
    return pa.int64() if all((pc.max(column).as_py() or 0) < 2**63 for column in columns) else None
