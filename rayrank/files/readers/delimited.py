"""Edge lists: links as rows of text, between tabs, commas, semicolons, bars or spaces."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rayrank.files.readers import text
from rayrank.files.readers.collect import Batch, collect
from rayrank.files.readers.found import Found
from rayrank.files.readers.layout import Layout, sniff, width_fault
from rayrank.files.readers.links import among, links_of
from rayrank.files.readers.options import ReadOptions
from rayrank.files.readers.rows import BLANKS, Rows, parse_blocks, skip_lines, split, split_integers
from rayrank.files.readers.source import Source, listed, shown
from rayrank.files.readers.text import Block
from rayrank.graph.labels import Labels, to_arrow, to_numpy

_NAMES = {"\t": "tab-separated", ",": "CSV", ";": "semicolon-separated", BLANKS: "space-separated"}
_SNAP_COUNTS = re.compile(rb"#\s*Nodes:\s*(\d{1,18})\s+Edges:\s*(\d{1,18})", re.IGNORECASE)
_SNAP_UNDIRECTED = re.compile(rb"#\s*Undirected graph", re.IGNORECASE)


def read(source: Source, options: ReadOptions) -> Found:
    layout = text_layout(source, options)
    found = read_table(source, layout)
    if options.format is None and not options.where:
        _check_snap_counts(source, layout, found)
    _note_odd_ids(source, found.labels)
    if not layout.names and not options.where:
        _note_possible_header(source, found)
    return found


def text_layout(source: Source, options: ReadOptions) -> Layout:
    sample = text.sample(source)
    layout = sniff(source, sample, options)
    if layout is None:
        raise source.error("holds no links" if sample.strip() else "the file is empty")
    if any(map(_SNAP_UNDIRECTED.match, layout.preamble)):
        return replace(layout, undirected=True)
    return layout


def read_table(source: Source, layout: Layout) -> Found:
    name = f"{_NAMES.get(layout.delimiter, 'delimited')} edge list"
    found = collect(name, batches(source, layout, len(layout.preamble)), (source.size or 0) // 8)
    return found._replace(
        undirected=layout.undirected if layout.columns.direction is None else found.undirected,
        weight_origin=layout.columns.weight_origin,
    )


def batches(source: Source, layout: Layout, skip: int) -> Iterator[Batch]:
    """The links below the first `skip` lines."""
    blocks = skip_lines(text.blocks(source), skip)
    return parse_blocks(source, blocks, partial(_parse, source, layout))


def _parse(source: Source, layout: Layout, block: Block) -> tuple[Batch, Block | None]:
    columns = layout.columns
    numbers = None
    if columns.direction is None:
        tabs = layout.delimiter == BLANKS and b"\t" in block.data[:64]
        numbers = split_integers(block, "\t" if tabs else layout.delimiter, layout.width)
    if numbers is not None:
        # Such rows have no fault to place.
        return links_of(lambda at: to_arrow(numbers[at]), layout, lambda _: source.name), None
    rows = split(block, layout.delimiter, layout.multiline, layout.comments)
    rows = _link_rows(source, layout, rows)
    return links_of(rows.column, layout, lambda row: source.place(rows.lines[row])), rows.rest


def _link_rows(source: Source, layout: Layout, rows: Rows) -> Rows:
    """Leave out comments and repeats of the header, and refuse rows of the wrong width."""
    fits = (rows.widths >= layout.width) & rows.blank_from(layout.width)
    if not (allowed := fits | rows.marked).all():
        row = int(allowed.argmin())
        named = bool(layout.names)
        fault = width_fault(int(rows.widths[row]), layout.width, rows.cells(row), named)
        raise source.error(fault, rows.lines[row])
    if (fits & rows.marked).any() and not layout.comments:
        source.note("Rows that begin with # or % and fit the columns are links, not comments.")
    if not fits.all():
        source.note("Lines that begin with # or % and do not fit the columns are comments.")
    if layout.names:
        ends = (layout.columns.source, layout.columns.target)
        repeats = [among(rows.column(at), (layout.names[at],), any_case=False) for at in ends]
        fits &= ~np.logical_and(*repeats)
    return rows if fits.all() else rows.select(fits)


def _note_odd_ids(source: Source, labels: Labels) -> None:
    """Among numbers, a label like `7.0` or `n/a` is as often a slip as a name."""
    if labels.numbered:
        return
    import pyarrow.compute as pc

    odd = np.flatnonzero(~to_numpy(pc.match_substring_regex(labels.text(), r"^(0|-?[1-9]\d*)$")))
    if 0 < 2 * len(odd) <= len(labels):
        names = listed(labels.text(odd[:4]).to_pylist(), 3)
        source.note(f"Most labels are plain numbers; the others ({names}) are pages of their own.")


def _note_possible_header(source: Source, found: Found) -> None:
    """`Winner,Loser` above names passes for a link, but one that touches no other."""
    if found.labels.numbered or len(found.sources) < 3:
        return
    ends = np.array([found.sources[0], found.targets[0]])
    names = found.labels.text(ends).to_pylist()
    others = (found.sources[1:], found.targets[1:])
    if all(name[:1].isalpha() for name in names) and not any(
        (column == page).any() for column in others for page in ends
    ):
        first, second = map(shown, names)
        source.note(
            f"The first row is read as a link, and no other link touches its pages. If it is a "
            f"header, give --source {first} --target {second}."
        )


def _check_snap_counts(source: Source, layout: Layout, found: Found) -> None:
    for line, comment in enumerate(layout.preamble, 1):
        if not (counts := _SNAP_COUNTS.match(comment)):
            continue
        pages, links = int(counts[1]), int(counts[2])
        held_pages, held_links = len(found.labels), len(found.sources)
        loops = np.count_nonzero(found.sources == found.targets) if links != held_links else 0
        # Some of SNAP's files list each link in both directions, and count it once.
        if held_pages > pages or held_links not in (links, 2 * links - loops, 2 * links):
            raise source.error(
                f"the header counts {pages:,} pages and {links:,} links, but the file holds "
                f"{held_pages:,} and {held_links:,}; --format edgelist reads it as it is",
                line,
            )
        if held_pages < pages:
            source.note(f"The header counts {pages:,} pages, but links name only {held_pages:,}.")
