"""A graph from a pandas, Polars or Arrow table: a link in each row, or an adjacency matrix.

The columns are chosen as they would be if the table were a file.
"""

import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayrank.arrays import Flags, Ints
from rayrank.errors import InputError
from rayrank.files.readers.columns import UNDIRECTED_WORDS, Columns, choose, named_ends
from rayrank.files.readers.numbers import is_number
from rayrank.files.readers.options import ReadOptions
from rayrank.files.readers.source import Source
from rayrank.graph.graph import Graph
from rayrank.graph.labels import Labels, to_arrow, to_numpy
from rayrank.graph.weights import from_ends
from rayrank.inputs.libraries import is_instance

Column: TypeAlias = pa.Array | list[Any]  # a list holds Python objects that Arrow would change

_SAMPLE_ROWS = 200


def from_frame(frame: Any) -> Graph:
    if is_instance(frame, "pandas", "DataFrame"):
        if _is_matrix(frame):
            return _from_matrix(frame)
        names = list(frame.columns)
        sample = frame.head(_SAMPLE_ROWS).astype(object).to_numpy().T.tolist()
    else:
        try:
            frame = pa.table(frame)
        except (pa.ArrowException, TypeError, ValueError) as error:
            raise InputError(f"graph: not a table of links: {error}") from None
        names = frame.column_names
        sample = [column.to_pylist() for column in frame.slice(0, _SAMPLE_ROWS).columns]
    if len(frame) == 0:
        raise InputError("the graph has no pages: the table has no rows")
    chosen = _choose(names, [list(map(str, row)) for row in zip(*sample, strict=True)])
    sources = _column(frame, chosen.source, "source")
    targets = _column(frame, chosen.target, "target")
    ends, labels = _number_pages(sources, targets)
    _warn_of_twins(sources, targets)
    weights = None if chosen.weight is None else _weights(_column(frame, chosen.weight, "weight"))
    undirected = chosen.direction is not None and _undirected(_column(frame, chosen.direction))
    return from_ends(ends, weights, labels, undirected=undirected)


def _is_matrix(frame: Any) -> bool:
    """Whether a pandas frame has pages on both axes, as from `crosstab` or networkx."""
    axes = (frame.index, frame.columns)
    if frame.empty or not all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return False
    if not all(axis.is_unique and axis.nlevels == 1 for axis in axes):
        return False
    if None not in named_ends(list(map(str, frame.columns))):
        return False
    shared = frame.columns.isin(frame.index)
    if frame.columns.dtype.kind not in "iu":
        return bool(shared.any())
    # Numbers may only count the rows and the columns of a table of links.
    numbered = any(is_instance(axis, "pandas", "RangeIndex") for axis in axes)
    if shared.all() and len(shared) == len(frame) and not (numbered and len(frame) <= 3):
        return True
    return frame.columns.name is not None and not numbered and bool(shared.any())


def _from_matrix(frame: Any) -> Graph:
    """Row links to column. The two axes need not list the same pages."""
    pages = frame.index.append(frame.columns).unique()
    entries = frame.to_numpy(np.float64, na_value=np.nan)
    rows, columns = np.nonzero(entries)
    ends = np.column_stack([rows, pages.get_indexer(frame.columns)[columns]]).astype(np.int32)
    return from_ends(ends.ravel(), entries[rows, columns], Labels(pages.tolist()))


def _warn_of_twins(*columns: Column) -> None:
    """A CSV reader makes text of a whole column for one name in it, and numbers of the other."""
    arrays = [column for column in columns if not isinstance(column, list)]
    numbers = [column for column in arrays if pa.types.is_integer(column.type)]
    texts = [column for column in arrays if column.type == pa.large_string()]
    if numbers and texts:
        twins = texts[0].filter(pc.is_in(texts[0], numbers[0].unique().cast(pa.large_string())))
        if len(twins):
            warnings.warn(
                f"One column of pages holds numbers and the other text, so {twins[0]} and "
                f"'{twins[0]}' are two pages. Give both columns one type to join them.",
                stacklevel=6,  # the caller of `pagerank`
            )


def _choose(names: Sequence[Any], sample: list[list[str]]) -> Columns:
    if len(names) == 2 and list(names) == [0, 1]:
        return Columns(0, 1)
    header = None if list(names) == list(range(len(names))) else list(map(str, names))
    try:
        if len(names) < 2:
            raise InputError
        chosen = choose(Source.of_bytes("graph", b""), header, sample, ReadOptions())
    except InputError:  # its advice is about the flags for files
        raise InputError(
            f"graph: cannot tell the links in a table with the columns {list(names)}; "
            "name them source, target and, if there is one, weight"
        ) from None
    if len(names) > 3 and None in named_ends(header or ()):
        warnings.warn(
            f"Links run from the column {names[chosen.source]!r} to {names[chosen.target]!r}. "
            "Name two columns 'source' and 'target' to choose them.",
            stacklevel=6,
        )
    if chosen.weight is None and len(names) == 3:
        (other,) = {0, 1, 2} - {chosen.source, chosen.target}
        if all(is_number(row[other]) for row in sample):
            warnings.warn(
                f"The numbers in the column {names[other]!r} are not used. "
                "Name it 'weight' to make them weights, or leave it out.",
                stacklevel=6,  # the caller of `pagerank`
            )
    return chosen


def _column(frame: Any, place: int, role: str | None = None) -> Column:
    """One column, which may have no gaps if it has a `role`."""
    if isinstance(frame, pa.Table):
        column = _plain(frame.column(place))
        missing = to_numpy(pc.is_null(column, nan_is_null=True))
    else:
        series = frame.iloc[:, place]
        column, missing = _from_series(series), series.isna().to_numpy()
    if role and missing.any():
        raise InputError(f"graph: row {missing.argmax()} of the table has no {role}")
    return column


def _from_series(series: Any) -> Column:
    try:
        column = _plain(pa.array(series))
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        return series.tolist()
    is_exact = column.type == pa.large_string() or pa.types.is_integer(column.type)
    return column if is_exact or series.dtype.kind != "O" else series.tolist()


def _plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, with its categories spelled out, and text as large strings."""
    if isinstance(column, pa.ChunkedArray):
        return pa.concat_arrays([_plain(chunk) for chunk in column.chunks])
    if pa.types.is_dictionary(column.type):
        return _plain(column.dictionary).take(column.indices)
    is_text = column.type in (pa.string(), pa.string_view())
    return column.cast(pa.large_string()) if is_text else column


def _listed(column: Column) -> list[Any]:
    return column if isinstance(column, list) else column.to_pylist()


def _weights(column: Column) -> Any:
    if isinstance(column, list):
        return column
    if pa.types.is_temporal(column.type):
        raise InputError(f"graph: the weights must be numbers, not {column.type}")
    return column.to_numpy(zero_copy_only=False)


def _undirected(column: Column) -> Flags:
    """Gephi's Type column."""
    text = pa.array(map(str, column)) if isinstance(column, list) else column.cast(pa.string())
    words = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    return to_numpy(pc.is_in(words, pa.array(UNDIRECTED_WORDS)))


def _number_pages(sources: Column, targets: Column) -> tuple[Ints, Labels]:
    """Each link's source and then its target, with pages numbered in order of appearance."""
    order = np.arange(2 * len(sources)).reshape(2, -1).T.ravel()
    if (both := _concatenate(sources, targets)) is not None:
        ends = both.take(to_arrow(order)).dictionary_encode()
        names = ends.dictionary
        is_text = names.type == pa.large_string()
        return to_numpy(ends.indices), Labels(names.cast(pa.string()) if is_text else names)
    keys = _listed(sources) + _listed(targets)
    pages: dict[Any, int] = {}
    try:
        numbers = [pages.setdefault(keys[place], len(pages)) for place in order.tolist()]
    except TypeError as error:
        raise InputError(f"graph: the table's pages cannot serve as labels: {error}") from None
    return np.array(numbers, np.int32), Labels(list(pages))


def _concatenate(*columns: Any) -> pa.Array | None:
    """The columns end to end, if one Arrow type holds all their labels exactly."""
    if any(isinstance(column, list) for column in columns):
        return None
    kinds = {column.type for column in columns}
    if kinds in ({pa.large_string()}, {pa.uint64()}):
        return pa.concat_arrays(columns)
    if all(map(pa.types.is_integer, kinds)) and all(pc.max(c).as_py() < 2**63 for c in columns):
        return pa.concat_arrays([column.cast(pa.int64()) for column in columns])
    return None
