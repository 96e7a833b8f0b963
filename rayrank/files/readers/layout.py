"""How a table of text is laid out, told from its first lines: delimiter, header and columns."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from rayrank.files.readers import limits
from rayrank.files.readers.columns import (
    UNDIRECTED_WORDS,
    Columns,
    choose,
    named_ends,
    names_asked,
    plain,
)
from rayrank.files.readers.numbers import is_number
from rayrank.files.readers.options import ReadOptions
from rayrank.files.readers.rows import BLANKS, OPEN_QUOTE, split
from rayrank.files.readers.source import Source, shown
from rayrank.files.readers.text import Block

_SAMPLE_ROWS = 200
_TITLE_ROWS = 30
_DELIMITERS = {"csv": ";,\t|", "tsv": "\t", "konect": BLANKS}
_COLUMN_WORDS = (
    *("page", "url", "link", "linksto", "outlink", "node", "neighbor", "neighbour", "user"),
    *("friend", "follower", "following", "follows", "caller", "callee", "subject", "object"),
)


@dataclass(frozen=True)
class Layout:
    """What holds for a whole table, and for every file of a table that comes in parts."""

    format: str  # "text" or "parquet"
    columns: Columns
    undirected: bool = False
    names: tuple[str, ...] = ()  # of the columns
    delimiter: str = ""
    width: int = 0
    multiline: bool = False  # a quoted field may hold line breaks
    comments: bool = True  # a line that begins with "# " is no link, even if it fits the columns
    preamble: tuple[bytes, ...] = ()  # the lines above the first link
    decimal_commas: bool = False
    notes: tuple[str, ...] = ()

    @property
    def weighted(self) -> bool:
        return self.columns.weight is not None


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end
    width: int
    marked: bool


class _Reading(NamedTuple):
    """The first rows, if the file has this delimiter."""

    delimiter: str
    header: Row | None
    titles: list[Row]
    body: list[Row]
    width: int
    share: float  # of the rows that are as wide as that


def first_rows(sample: bytes, delimiter: str, multiline: bool) -> list[Row]:
    rows = split(Block(sample, 1), delimiter, multiline)
    found = []
    for row in range(min(len(rows), _SAMPLE_ROWS)):
        cells = rows.cells(row)
        while cells and not cells[-1]:
            cells.pop()
        found.append(Row(int(rows.lines[row]), cells, int(rows.widths[row]), rows.marked[row]))
    return found


def declared_delimiter(sample: bytes) -> tuple[str | None, bytes]:
    """Excel's `sep=;` line, and the sample with that line left empty."""
    line = re.match(rb'(?i)"?sep=([\t!-~])"?[,;\t ]*(?=\n)', sample)
    return (line[1].decode(), sample[line.end() :]) if line else (None, sample)


def sniff(source: Source, sample: bytes, options: ReadOptions) -> Layout | None:
    """None if there is nothing but comments and empty lines."""
    lines = sample.split(b"\n", 20_000)
    declared, sample = declared_delimiter(sample)
    delimiters = declared or _DELIMITERS.get(options.format or "", "\t;,|" + BLANKS)
    present = [mark for mark in delimiters if mark == BLANKS or mark.encode() in sample]
    readings = [_read(sample, lines, mark, options) for mark in present or delimiters[0]]
    best = _best(readings, source.suffix)
    if best.header is None and not best.body:
        if rest := split(Block(sample, 1), best.delimiter, best.delimiter in ",;").rest:
            raise source.error(OPEN_QUOTE, rest.line)
        return None
    first = best.header or best.body[0]
    if best.width < 2:
        text = shown(lines[first.line - 1].decode().strip())
        raise source.error(f"{text} is no link: a link needs a source and a target", first.line)
    if best.width > limits.COLUMNS:
        raise source.error(f"more than {limits.COLUMNS:,} columns, the limit", first.line)
    if best.titles:
        source.note(f"The text above the header on {source.unit} {first.line} is skipped.")
    if not best.header and best.share < 1:
        _check_widths(source, best)
    if best.header and None in named_ends(best.header.cells):
        source.note(f"{source.unit.capitalize()} {first.line} is taken for a header.")
    names = best.header.cells if best.header else _commented_names(lines, first, best)
    rows = [(row.cells + [""] * best.width)[: best.width] for row in best.body]
    columns = choose(source, names, rows, options)
    weights = [] if columns.weight is None else [row[columns.weight] for row in rows]
    preamble = tuple(lines[: first.line - (best.header is None)])
    # A spreadsheet's export has a header, and no comments: there "% change" is a label.
    exported = best.header is not None and best.delimiter != BLANKS
    return Layout(
        format="text",
        columns=columns,
        undirected=all_undirected(columns, rows),
        names=tuple(names or ()),
        delimiter=best.delimiter,
        width=best.width,
        multiline=exported or best.delimiter in ",;",
        comments=not exported or any(line.startswith((b"#", b"%")) for line in preamble),
        preamble=preamble,
        decimal_commas=best.delimiter == ";" and any(re.search(r",\d*$", text) for text in weights),
    )


def all_undirected(columns: Columns, rows: list[list[str]]) -> bool:
    at = columns.direction
    return at is not None and all(row[at].lower() in UNDIRECTED_WORDS for row in rows)


def width_fault(found: int, expected: int, cells: list[str], named: bool) -> str:
    start = f"{shown(' '.join(cells))} is no link: it has {found} field{'s' * (found != 1)}"
    if named:
        return f"{start}, and the header has {expected}"
    return (
        f"{start}, and other rows have {expected} "
        "(give --format adjacency if a line is a page and its targets)"
    )


def _check_widths(source: Source, reading: _Reading) -> None:
    """Name a broken row before its neighbours' columns are puzzled over."""
    for row in reading.body:
        if not row.marked and not _fits(row, reading.width):
            fault = width_fault(len(row.cells), reading.width, row.cells, named=False)
            raise source.error(fault, row.line)


def _read(sample: bytes, lines: list[bytes], delimiter: str, options: ReadOptions) -> _Reading:
    rows = first_rows(sample, delimiter, delimiter in ",;")
    at = _header(rows, lines, options)
    header, body = (None, rows) if at is None else (rows[at], rows[at + 1 :])
    titles = [row for row in rows[: at or 0] if not row.marked]
    width = len(header.cells) if header else _usual_width(body)
    while header is None and body and _is_remark(body, width):
        body = body[1:]
    fits = [_fits(row, width) for row in body]
    body = [row for row, fit in zip(body, fits, strict=True) if fit or not row.marked]
    share = sum(fits) / len(body) if body else float(header is not None)
    return _Reading(delimiter, header, titles, body, width, share if width > 1 else 0)


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in [row for row in rows if not row.marked] or rows)
    return max(widths, key=lambda width: (width > 1, widths[width]), default=0)


def _is_remark(rows: list[Row], width: int) -> bool:
    """Whether the first row is a comment like `#made by hand`, not a link like `#ai #ml`."""
    first, others = rows[0], [row for row in rows if not row.marked]
    if not first.marked:
        return False
    numbered = bool(others) and all(_all_numbers(row.cells[:2]) for row in others)
    bare = not first.cells[0].strip("#%")
    return len(first.cells) != width or bare or (numbered and not is_number(first.cells[1 % width]))


def _all_numbers(cells: list[str]) -> bool:
    return all(map(is_number, filter(None, cells)))


def _best(readings: list[_Reading], suffix: str) -> _Reading:
    """The delimiter that gives a header and even rows; of equals, the one least often in labels."""
    blanks = next((reading for reading in readings if reading.delimiter == BLANKS), None)
    cells = [row.cells for row in blanks.body] if blanks else []

    def score(reading: _Reading) -> tuple[bool, bool, float]:
        named = bool(reading.header and None not in named_ends(reading.header.cells))
        hinted = reading.delimiter in _DELIMITERS.get(suffix[1:], "") and reading.share >= 0.5
        if reading.delimiter != BLANKS and reading.share >= 0.5:
            # In `a, b` the comma is no part of a label.
            hinted |= any(cell.endswith(reading.delimiter) for row in cells for cell in row)
        return named and reading.share >= 0.5, hinted, reading.share + named

    best = max(readings, key=score)
    padded = best.delimiter == "\t" and any(" " in cell for row in best.body for cell in row.cells)
    wider = blanks is not None and blanks.width + padded > best.width
    if blanks and wider and not best.header and blanks.share >= best.share:
        # `1 2<tab>5`, `1<tab>2 # why` and `a b 0,5` split evenly at their tab or comma too.
        commas = best.delimiter == "," and all("," in "".join(row[2:]) for row in cells)
        if all(_all_numbers(row[2 * commas :]) for row in cells):
            return blanks
    return best


def _header(rows: list[Row], lines: list[bytes], options: ReadOptions) -> int | None:
    asked = {plain(name) for name in names_asked(options)}
    width = _usual_width(rows)
    for at, row in enumerate(rows[:_TITLE_ROWS]):
        named = None not in named_ends(row.cells) or bool(asked & set(map(plain, row.cells)))
        if named and len(row.cells) > 1 and _heads(rows, at, lines):
            return at
    for at, row in enumerate(rows[:_TITLE_ROWS]):
        if len(row.cells) == width and not row.marked:
            unlike = _unlike(row.cells, [below.cells for below in rows[at + 1 :]])
            return at if unlike and _heads(rows, at, lines) else None
    return None


def _heads(rows: list[Row], at: int, lines: list[bytes]) -> bool:
    """Whether row `at` fits the rows below, and those above are a title rather than links."""
    header, below = rows[at], rows[at + 1 :]
    width = len(header.cells)
    if len(below) > 1 and not any(_fits(row, width) for row in below[:3]):
        # The rows will be refused for their width, unless this is a title: "Links from A to B".
        return at == 0 and None not in named_ends(header.cells[:2])
    above = [row for row in rows[:at] if not row.marked]
    if any(len(row.cells) > 1 and _all_numbers(row.cells) for row in above):
        return False
    if not any(len(row.cells) == width and all(row.cells) for row in above):
        return True
    gap = not lines[min(header.line - 2, len(lines) - 1)].strip(b' \t,;"')
    return gap or len(above[0].cells) != width or all(_all_numbers(row.cells) for row in below)


def _fits(row: Row, width: int) -> bool:
    return len(row.cells) <= width <= row.width


def _unlike(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a first row of unknown words names the columns below it."""
    if not below or len(cells) < 2:
        return False
    labels = {cell for row in below for cell in row}
    if any(is_number(cell) or cell in labels or cell[:1] == "{" for cell in cells if cell):
        return False
    numeric = [
        at
        for at in range(len(cells))
        if 10 * sum(at < len(row) and is_number(row[at]) for row in below) >= 9 * len(below)
    ]
    if numeric and all(re.match(r"[^\W\d]|$", cell) for cell in cells):
        return True
    if all(plain(cell) in _COLUMN_WORDS for cell in cells[:2]):
        return True
    # Such as node1,node2 above labels of another pattern.
    pair = re.fullmatch(r"([a-z]{2,20})(1 (?:\1)2|a \1b)", " ".join(map(plain, cells[:2])))
    return pair is not None and not any(plain(label).startswith(pair[1]) for label in labels)


def _commented_names(lines: list[bytes], first: Row, reading: _Reading) -> list[str] | None:
    """Column names in the last comment, such as `# source target timestamp`."""
    comments = [line for line in lines[: first.line - 1] if line.strip(b"#% \t")]
    if not comments:
        return None
    text = comments[-1].decode().lstrip("#% \t")
    names = [name.strip() for name in text.split(reading.delimiter.strip(" \t") or None)]
    return names if len(names) == reading.width and None not in named_ends(names) else None
