"""Files with a page and an optional number on each line: personalizations and start values."""

import os
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayrank.arrays import Flags, Floats, Ints
from rayrank.graph.labels import Labels, to_arrow, to_strings
from rayrank.graph.readers import text
from rayrank.graph.readers.columns import plain
from rayrank.graph.readers.detect import binary_format
from rayrank.graph.readers.layout import Row, declared_delimiter, first_rows
from rayrank.graph.readers.links import is_empty
from rayrank.graph.readers.numbers import NUMBER_PATTERN, check_weights, is_number, parse_numbers
from rayrank.graph.readers.rows import BLANKS, Rows, split
from rayrank.graph.readers.source import Source, open_source
from rayrank.graph.readers.text import Block

_PAGE_NAME = re.compile(r"(page|node|vertex|url|address|seed|label|name|id)s?(id|name|url|label)?")
_VALUE_NAME = re.compile(
    r"(weight|value|rank|pagerank|score|personali[sz]ation|probability|start)s?"
)


@dataclass(frozen=True, eq=False)
class PageValues:
    pages: pa.Array  # strings
    values: Floats
    name: str
    lines: Ints
    notes: list[str]

    def place(self, row: int) -> str:
        return f"{self.name}, line {self.lines[row]}"


def read_page_values(
    path: str | os.PathLike[str], *, allow_negative: bool = False, labels: Labels | None = None
) -> PageValues:
    """Read pages and their numbers, which are 1 where left out.

    The graph's `labels` settle what the file cannot: whether `Apollo 11` is a page or a page and
    its number, and whether a first line `name` is a header.
    """
    with open_source(path) as source:
        if format := binary_format(source):
            raise source.error(f"is {format}; it must be text, a page and a number on each line")
        data = text.decoding(source, lambda: text.whole(source))
    declared, data = declared_delimiter(data + b"\n")
    delimiter, header = _sniff(data, declared, labels)
    rows = split(Block(data, 1), delimiter, multiline=header is not None and delimiter != BLANKS)
    if rows.rest:
        raise source.error("a quote opens in this row and is not closed properly", rows.rest.line)
    rows = rows.select(rows.lines > (header.line if header else 0))
    if labels is not None and rows.marked.any():
        rows = rows.select(
            ~rows.marked | (labels.find(rows.column(0)) >= 0) | _ends_in_number(rows)
        )
    if not len(rows):
        raise source.error("names no page")
    if header and header.line > 1 and re.search(rb"(?m)^[^#%\n]", _above(data, header.line)):
        source.note(f"The text above the header on line {header.line} is skipped.")
    pages, numbers = _columns(source, data, rows, delimiter, header, labels)
    found = PageValues(pages, np.ones(len(rows)), source.name, rows.lines, source.notes)
    given = np.flatnonzero(~is_empty(numbers))
    found.values[given] = parse_numbers(
        numbers.take(to_arrow(given)),
        lambda row: found.place(given[row]),
        semicolons=delimiter == ";",
    )
    check_weights(found.values, found.place, allow_negative=allow_negative)
    return found


def _above(data: bytes, line: int) -> bytes:
    return b"\n".join(data.split(b"\n", line)[: line - 1])


def _sniff(data: bytes, declared: str | None, labels: Labels | None) -> tuple[str, Row | None]:
    sample = data[: data.find(b"\n", text.SAMPLE_BYTES) + 1 or None]
    readings = {mark: first_rows(sample, mark, False) for mark in declared or "\t;," + BLANKS}
    headers = {mark: _header(rows, labels) for mark, rows in readings.items()}
    for mark, header in headers.items():
        if header and len(header.cells) > 1 and _VALUE_NAME.search(plain("".join(header.cells))):
            return mark, header

    def numbered(mark: str) -> int:
        rows = readings[mark]
        if mark == "," and all(
            re.fullmatch(r"[^,]+\s-?\d+", ",".join(row.cells[:-1])) for row in rows
        ):
            return 0  # `a 0,5`, unless labels end in numbers, which `labels` shows
        return sum(len(row.cells) > 1 and is_number(row.cells[-1]) for row in rows)

    def score(mark: str) -> tuple[int, bool, int]:
        rows = readings[mark]
        known = 0
        if labels is not None and rows:
            known = int((labels.find(to_strings(row.cells[0] for row in rows)) >= 0).sum())
        even = mark in "\t;" and bool(rows) and all(row.width > 1 for row in rows)
        return known, even, numbered(mark)

    best = max(readings, key=score)
    if not any(score(best)[1:]) and not declared:
        padded = all(row.width > len(row.cells) for row in readings[","])
        best = "," if padded else best
    return best, headers[best]


def _header(rows: list[Row], labels: Labels | None) -> Row | None:
    for at, row in enumerate(rows[:30]):
        names = [plain(cell[:80]) for cell in row.cells if cell]
        if len(row.cells) > 1 and is_number(row.cells[-1]) and all(map(is_number, row.cells[1:])):
            break
        if labels is not None and labels.find(to_strings(row.cells[:1]))[0] >= 0:
            if not (len(names) > 1 and any(map(_VALUE_NAME.fullmatch, names[1:]))):
                break
        if (
            len(names) > 1
            and any(map(_VALUE_NAME.match, names))
            and any(map(_PAGE_NAME.fullmatch, names))
        ):
            return row
        if len(names) == 1 and _PAGE_NAME.fullmatch(names[0]) and (at == 0 or labels is not None):
            return row
    if len(rows) < 2 or len(rows[0].cells) != 2 or is_number(rows[0].cells[1]):
        return None
    # Unknown names are a header only if the second is a word for a number, or the first no page.
    first = rows[0]
    unknown = (
        labels is not None
        and (labels.find(to_strings([first.cells[0], " ".join(first.cells)])) < 0).all()
    )
    numbered = all(len(row.cells) == 2 and is_number(row.cells[1]) for row in rows[1:])
    ids = (
        numbered
        and not is_number(first.cells[0])
        and all(is_number(row.cells[0]) for row in rows[1:])
    )
    return (
        first
        if _VALUE_NAME.fullmatch(plain(first.cells[1])) or ids or (unknown and numbered)
        else None
    )


def _ends_in_number(rows: Rows) -> Flags:
    import pyarrow.compute as pc

    from rayrank.graph.labels import to_numpy

    last = rows.fields.take(to_arrow(rows.starts + rows.widths - 1))
    numeric = pc.match_substring_regex(last, f"^({NUMBER_PATTERN})$", ignore_case=True)
    return to_numpy(numeric) & (rows.widths > 1)


def _columns(
    source: Source,
    data: bytes,
    rows: Rows,
    delimiter: str,
    header: Row | None,
    labels: Labels | None,
) -> tuple[pa.Array, pa.Array]:
    """The pages, and their numbers as text."""
    names = [plain(cell) for cell in header.cells] if header else []
    page = next((at for at, name in enumerate(names) if _PAGE_NAME.fullmatch(name)), 0)
    value = next((at for at, name in enumerate(names) if _VALUE_NAME.match(name)), page + 1)
    pages, numbers = rows.column(page), rows.column(value)
    if len(names) > 2 or page:
        if not (fits := rows.blank_from(len(names))).all():
            raise source.error("more fields than the header has", rows.lines[fits.argmin()])
        return pages, numbers
    if delimiter == "\t" or (delimiter != BLANKS and len(names) == 2):
        loose = ~rows.blank_from(2)
    else:
        loose = ~rows.blank_from(1) & ~(_ends_in_number(rows) & (rows.widths == 2))
    if labels is not None and len(names) < 2:
        loose |= ~rows.blank_from(1) & (labels.find(pages) < 0)
    if not loose.any():
        return pages, numbers
    lines = data.decode().split("\n")
    pairs = list(zip(pages.to_pylist(), numbers.to_pylist(), strict=True))
    texts = [lines[line - 1].strip(" \t" + delimiter) for line in rows.lines[loose]]
    whole = np.full(len(texts), -1) if labels is None else labels.find(to_strings(texts))
    for row, line, known in zip(np.flatnonzero(loose), texts, whole >= 0, strict=True):
        pairs[row] = (line, "") if known else _split_last(line, delimiter)
    return to_strings(page for page, _ in pairs), to_strings(number for _, number in pairs)


def _split_last(line: str, delimiter: str) -> tuple[str, str]:
    """A label that holds the delimiter, and the number after it if there is one."""
    parts = line.rsplit(delimiter.strip(" ") or None, 1)
    if len(parts) == 2 and is_number(parts[1].strip()):
        return parts[0].strip(), parts[1].strip()
    return line, ""
