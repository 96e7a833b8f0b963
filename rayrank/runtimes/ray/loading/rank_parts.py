"""Ranks in parts, one for each group, each sorted; and their merge in bounded memory.

A part is `ranks-GROUP-of-GROUPS.parquet`, with the columns `page` (text), `rank` and perhaps more.
Its metadata gives the format's version, the group and the number of groups.
"""

import json
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from pyarrow import fs, parquet

from rayrank.errors import InputError, RunError
from rayrank.files.listing import (
    RANK_PART,
    File,
    blaming,
    list_files,
    locate,
    make_writable,
)
from rayrank.files.rank_files import FORMAT_VERSION, PARQUET_KEY
from rayrank.uris import without_secrets

if TYPE_CHECKING:
    from rayrank.runtimes.ray.copies import Copy

_UNFINISHED = re.compile(rf"\.{RANK_PART.pattern}\.[0-9a-f]{{16}}\.tmp")
_ROW_GROUP_ROWS = 32_768
_MERGE_ROWS = 131_072  # read from all parts together at a time
_PART_ROWS_MIN = 1024


def sorted_part(labels: pa.Array, columns: dict[str, np.ndarray]) -> pa.Table:
    """One group's rows, highest rank first. Masked entries become nulls."""
    order = np.argsort(-columns["rank"], kind="stable")
    pages = labels.take(order)
    if pages.type != pa.large_string():
        pages = pages.cast(pa.string())
    # In slices, each of which fits the 2 GB that an Arrow string array holds.
    slices = (pages.slice(row, _MERGE_ROWS) for row in range(0, len(pages), _MERGE_ROWS))
    text = pa.chunked_array([pa.concat_arrays([s]).cast(pa.string()) for s in slices], pa.string())
    return pa.table({"page": text, **{name: values[order] for name, values in columns.items()}})


def write_part(
    folder_uri: str, group: int, groups: int, labels: pa.Array, columns: dict[str, np.ndarray]
) -> None:
    """Write a group's part into a folder that `prepare_folder` has made ready, all or nothing."""
    head = {"format_version": FORMAT_VERSION, "group": group, "groups": groups}
    table = sorted_part(labels, columns).replace_schema_metadata({PARQUET_KEY: json.dumps(head)})
    system, folder = locate(folder_uri)
    name = _part_name(group, groups)
    unfinished = f"{folder}/{_unfinished_name(name)}"
    try:
        with system.open_output_stream(unfinished) as stream:
            parquet.write_table(table, stream, _ROW_GROUP_ROWS, use_dictionary=False)
        system.move(unfinished, f"{folder}/{name}")
    except OSError as error:
        with suppress(OSError):
            system.delete_file(unfinished)
        raise RunError(
            f"{without_secrets(folder_uri)}: group {group} could not write its ranks ({error}). "
            "Every node must see this folder: use a shared disk or an object store"
        ) from None


def check_folder(folder_uri: str) -> None:
    """Make the folder. Refuse, before any long work, one that is others' or cannot be written."""
    with blaming(folder_uri):
        _own_files(folder_uri)
    make_writable(folder_uri, _unfinished_name(_part_name(0, 1)))


def prepare_folder(folder_uri: str) -> str:
    """Clear an earlier run's parts, and return a name that holds in any working folder.

    Call it only when the new ranks are ready: the old ones may be this run's start.
    """
    with blaming(folder_uri):
        stale = _own_files(folder_uri)
        system, folder = locate(folder_uri)
        system.create_dir(folder)
        for path in stale:
            system.delete_file(path)
    return folder if isinstance(system, fs.LocalFileSystem) else folder_uri


def _part_name(group: int, groups: int) -> str:
    return f"ranks-{group:05}-of-{groups:05}.parquet"


def _unfinished_name(name: str) -> str:
    return f".{name}.{secrets.token_hex(8)}.tmp"


def _own_files(folder_uri: str) -> list[str]:
    system, folder = locate(folder_uri)
    if system.get_file_info(folder).type == fs.FileType.File:
        raise InputError(
            f"{without_secrets(folder_uri)}: this is a file; ranks in parts need a folder"
        )
    own = []
    for info in system.get_file_info(fs.FileSelector(folder, allow_not_found=True)):
        name = info.base_name
        if _UNFINISHED.fullmatch(name) or (RANK_PART.fullmatch(name) and _head(system, info.path)):
            own.append(info.path)
        elif not name.startswith((".", "_")):
            raise InputError(
                f"{without_secrets(folder_uri)}: it holds {name!r}, which is no part of earlier "
                "ranks; name a new or empty folder"
            )
    return own


def _head(system: fs.FileSystem, path: str) -> dict[str, Any] | None:
    """The metadata of a part, or None for any other file."""
    with suppress(OSError, ValueError, KeyError, TypeError), system.open_input_file(path) as stream:
        head = json.loads(parquet.read_schema(stream).metadata[PARQUET_KEY])
        return {key: int(head[key]) for key in ("format_version", "group", "groups")}
    return None


def list_parts(folder_uri: str) -> list[File]:
    """The parts in a folder, by group. They must be one whole set."""
    files = [
        f for f in list_files(folder_uri)[0] if RANK_PART.fullmatch(PurePosixPath(f.path).name)
    ]
    found = []
    for file in files:
        head = _head(file.system, file.path)
        if head is None:
            raise InputError(f"{file.name}: it is damaged, or no part of ranks")
        if head["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{file.name}: it has format version {head['format_version']}, and this rayrank "
                f"reads up to {FORMAT_VERSION}; upgrade rayrank"
            )
        found.append((head["group"], head["groups"]))
    if not found or found != [(group, len(found)) for group in range(len(found))]:
        raise InputError(
            f"{without_secrets(folder_uri)}: its {len(found)} parts are not one whole set of "
            "ranks. Some are missing, or were written to a disk that this machine does not see"
        )
    return files


def stream_ranks(folder_uri: str) -> Iterator[pa.RecordBatch]:
    """The rows of all parts in a folder, highest rank first."""
    files = list_parts(folder_uri)
    return _merge([_read_part(file, _rows_per_part(len(files))) for file in files])


def stream_tables(parts: Sequence[Sequence["Copy"]]) -> Iterator[pa.RecordBatch]:
    """The same for the copies of tables from `sorted_part`, none of which is fetched whole."""
    return _merge([_fetch_part(copies, _rows_per_part(len(parts))) for copies in parts])


def _rows_per_part(parts: int) -> int:
    return max(_PART_ROWS_MIN, _MERGE_ROWS // parts)


def _read_part(file: File, rows: int) -> Iterator[pa.Table]:
    with blaming(file.name), file.open() as stream:
        reader = parquet.ParquetFile(stream, pre_buffer=False, buffer_size=1 << 16)
        for batch in reader.iter_batches(rows, use_threads=False):
            yield pa.Table.from_batches([batch]).replace_schema_metadata()


def _fetch_part(copies: Sequence["Copy"], rows: int) -> Iterator[pa.Table]:
    import ray

    from rayrank.runtimes.ray.copies import Copy, fetch, on_node

    task, first = ray.remote(num_cpus=0)(_slice), 0
    for node, ref in copies:
        # The task runs where the table is, so only the slices travel.
        slicing = task.options(scheduling_strategy=on_node(node))
        coming = slicing.remote(ref, first, rows)
        try:
            while len(table := fetch(Copy(node, coming))) == rows:
                first += rows
                coming = slicing.remote(ref, first, rows)
                yield table
        except ray.exceptions.RayError as error:
            reason = str(error).strip().splitlines()[-1]
        else:
            yield table
            return
    raise RunError(f"a group's ranks were lost before they were read: {reason}")


def _slice(table: pa.Table, first: int, rows: int) -> pa.Table:
    return table.slice(first, rows).combine_chunks()


def _merge(parts: list[Iterator[pa.Table]]) -> Iterator[pa.RecordBatch]:
    """Each round gives out the rows that no row still unread can come before."""
    rows = _rows_per_part(len(parts))
    held: dict[int, pa.Table] = {}
    unread = dict(enumerate(parts))
    while unread or held:
        for part in list(unread):
            while part in unread and len(held.get(part, ())) < rows:
                if (table := next(unread[part], None)) is None:
                    del unread[part]
                else:
                    held[part] = pa.concat_tables([held[part], table]) if part in held else table
        lowest = max((held[part]["rank"][-1].as_py() for part in unread), default=-np.inf)
        ready = []
        for part, table in sorted(held.items()):
            count = np.searchsorted(-table["rank"].to_numpy(), -lowest, side="right")
            ready.append(table.slice(0, count))
            held[part] = table.slice(count)
        held = {part: table for part, table in held.items() if len(table)}
        if ready:
            merged = pa.concat_tables(ready).sort_by([("rank", "descending")])
            yield from merged.combine_chunks().to_batches()
