"""Adjacency lists: on each line a page, then the pages that it links to, if any."""

import re
from functools import partial

from rayrank.arrays import Flags
from rayrank.files.readers import text
from rayrank.files.readers.collect import Batch, Growing, Numbering
from rayrank.files.readers.found import Found
from rayrank.files.readers.layout import first_rows
from rayrank.files.readers.links import as_labels, is_empty
from rayrank.files.readers.options import ReadOptions
from rayrank.files.readers.rows import BLANKS, parse_blocks, skip_lines, split
from rayrank.files.readers.source import Source
from rayrank.files.readers.text import Block
from rayrank.graph.labels import to_arrow


def read(source: Source, options: ReadOptions) -> Found:
    sample = text.sample(source)
    rows = first_rows(sample, BLANKS, False)
    rows = [row for row in rows if not row.marked] or rows
    # Such as `1: 2 3` or `1: 2, 3`.
    colons = bool(rows) and all(row.cells[0].endswith(":") for row in rows)
    delimiter = _delimiter(sample, colons)
    numbered = all(row.cells[0].rstrip(":")[:1].isdigit() for row in rows)
    skip = rows[0].line - 1 if rows and numbered else _command_lines(sample)
    blocks = skip_lines(text.blocks(source), skip)
    numbering, real = Numbering(), Growing(bool)
    for batch, flags in parse_blocks(source, blocks, partial(_parse, source, delimiter, colons)):
        numbering.add(batch.sources, batch.targets)
        real.add(flags)
    sources, targets, labels = numbering.finish()
    return Found("adjacency list", sources[real.values], targets[real.values], None, labels)


def _command_lines(sample: bytes) -> int:
    """networkx opens its files with `#` and the command line, then `# GMT` and the time."""
    return int(sample.startswith(b"#") and sample.partition(b"\n")[2].startswith(b"# GMT"))


def _delimiter(sample: bytes, colons: bool) -> str:
    linking = [row for row in first_rows(sample, BLANKS, False) if not row.marked]
    for mark in "\t;,":
        rows = [row for row in first_rows(sample, mark, False) if not row.marked]
        split_rows = sum(len(row.cells) > 1 for row in rows)
        spaced = sum(len(row.cells) > 1 + colons for row in linking)
        only_ids = mark == "\t" and all(cell.isdigit() for row in linking for cell in row.cells)
        if split_rows and 2 * split_rows > spaced and not only_ids:
            return mark
    return BLANKS


def _parse(
    source: Source, delimiter: str, colons: bool, block: Block
) -> tuple[tuple[Batch, Flags], None]:
    """Links, and which are real: each page also gets one to itself, so that it is numbered."""
    if colons:
        data = re.sub(rb"(?m)^([ \t]*\S+):(?=\s)", rb"\1" + delimiter.encode(), block.data)
        block = Block(data, block.line)
    rows = split(block, delimiter)
    if (nameless := is_empty(rows.column(0))).any():
        raise source.error("the line has targets but no page", rows.lines[nameless.argmax()])
    owners, fields = rows.spread(0)
    filled = ~is_empty(rows.fields)[fields]
    pages, fields = rows.starts[owners[filled]], fields[filled]
    ends = as_labels(rows.fields.take(to_arrow(pages)), rows.fields.take(to_arrow(fields)))
    return (Batch(*ends), pages != fields), None
