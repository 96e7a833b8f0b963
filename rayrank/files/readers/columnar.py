"""Parquet and Arrow files: tables whose columns have names and types."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from rayrank.files.readers.collect import Batch, collect
from rayrank.files.readers.columns import choose
from rayrank.files.readers.found import Found
from rayrank.files.readers.layout import Layout, all_undirected
from rayrank.files.readers.links import links_of
from rayrank.files.readers.options import ReadOptions
from rayrank.files.readers.source import Source, listed, shown

_BATCH_ROWS = 1 << 17


class Table(NamedTuple):
    names: list[str]
    read: Callable[[list[str], int], Iterable[pa.RecordBatch]]  # these columns, so many rows a time


def read_parquet(source: Source, options: ReadOptions) -> Found:
    with parquet_table(source) as table:
        return _read("Parquet", source, table, options)


def read_arrow(source: Source, options: ReadOptions) -> Found:
    with _arrow_table(source) as table:
        return _read("Arrow", source, table, options)


def _read(format: str, source: Source, table: Table, options: ReadOptions) -> Found:
    layout = table_layout(source, table, options)
    found = collect(format, batches(source, table, layout))
    return found._replace(weight_origin=layout.columns.weight_origin)


@contextmanager
def _opened(source: Source, format: str) -> Iterator[ExitStack]:
    source.unit = "row"
    try:
        with ExitStack() as stack:
            yield stack
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        cause = str(error).partition("\n")[0]
        raise source.error(f"cut short, damaged or not {format} ({shown(cause)})") from None


@contextmanager
def parquet_table(source: Source) -> Iterator[Table]:
    import pyarrow.parquet as pq

    with _opened(source, "Parquet") as stack:
        file = pq.ParquetFile(source.seekable(stack), pre_buffer=False, buffer_size=1 << 20)
        yield Table(
            file.schema_arrow.names, lambda names, rows: file.iter_batches(rows, columns=names)
        )


@contextmanager
def _arrow_table(source: Source) -> Iterator[Table]:
    with _opened(source, "Arrow") as stack:
        file = source.seekable(stack)
        framed = source.head(6) == b"ARROW1"

        def reader() -> pa.RecordBatchReader:
            file.seek(0)
            return pa.ipc.open_file(file) if framed else pa.ipc.open_stream(file)

        def read(names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
            stored = reader()
            for batch in (
                map(stored.get_batch, range(stored.num_record_batches)) if framed else stored
            ):
                batch = batch.select(names)
                batch.validate(full=True)  # offsets come straight from the file
                yield from (batch.slice(start, rows) for start in range(0, len(batch), rows))

        yield Table(reader().schema.names, read)


def table_layout(source: Source, table: Table, options: ReadOptions) -> Layout:
    if len(table.names) < 2 or len(set(table.names)) < len(table.names):
        raise source.error(f"needs two columns or more, named apart; it has {listed(table.names)}")
    first = next(iter(table.read(table.names, 200)), None)
    cells = [] if first is None else [_sample(column) for column in first.columns]
    rows = [list(row) for row in zip(*cells, strict=True)]
    columns = choose(source, table.names, rows, options)
    return Layout("parquet", columns, all_undirected(columns, rows), tuple(table.names))


def _sample(column: pa.Array) -> list[str]:
    try:
        return [cell or "" for cell in column.cast(pa.string()).to_pylist()]
    except pa.ArrowException:
        return [""] * len(column)


def batches(source: Source, table: Table, layout: Layout) -> Iterator[Batch]:
    columns = layout.columns
    used = {columns.source, columns.target, columns.weight, columns.direction}
    used |= {at for at, _ in columns.where}
    names = [name for at, name in enumerate(layout.names) if at in used]
    if missing := [name for name in names if name not in table.names]:
        raise source.error(f"has no column {shown(missing[0])}, unlike the first file")
    done = 0
    for batch in table.read(names, _BATCH_ROWS):
        place = partial(_place, source, done)
        yield links_of(partial(_column, source, batch, layout), layout, place)
        done += len(batch)
        source.check_expansion(8 * done)  # run-length coding can hold any number of rows


def _place(source: Source, done: int, row: int) -> str:
    return source.place(done + row + 1)


def _column(source: Source, batch: pa.RecordBatch, layout: Layout, at: int) -> pa.Array:
    """A column as strings, int64 with no nulls, or float64 weights."""
    values = batch.column(layout.names[at])
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    kind, types = values.type, pa.types
    if at == layout.columns.weight:
        if types.is_temporal(kind):
            raise source.error(f"column {shown(layout.names[at])} holds times, not weights")
        if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
            return values.cast(pa.float64(), safe=False)
    elif types.is_floating(kind):
        values = _whole(values)
    try:
        if types.is_integer(values.type) and not values.null_count:
            return values.cast(pa.int64())
    except pa.ArrowInvalid:
        pass  # above 2^63, and exact as text
    try:
        return values.cast(pa.string())
    except pa.ArrowException:
        raise source.error(f"column {shown(layout.names[at])} holds {kind}, not text") from None


def _whole(values: pa.Array) -> pa.Array:
    """Ids that a data frame turned into floats, as integers again. NaN is a missing id."""
    import pyarrow.compute as pc

    values = values.cast(pa.float64())
    values = pc.if_else(pc.is_nan(values), pa.nulls(len(values), values.type), values)
    try:
        return values.cast(pa.int64())
    except pa.ArrowInvalid:
        return values
