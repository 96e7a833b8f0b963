"""Which columns of a table hold the links: by the caller's word, their names or their values."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from rayrank.files.readers.numbers import is_number
from rayrank.files.readers.options import ReadOptions
from rayrank.files.readers.source import Source, listed, shown

Cells = Sequence[str]

# In order of preference: Screaming Frog's Target is the HTML attribute, beside its Destination.
_SOURCES = ("source", "src", "from", "origin", "citing", "follower", "sender", "parent", "start")
_TARGETS = (
    *("destination", "target", "dst", "dest", "to", "tgt", "trg"),
    *("cited", "followee", "followed", "recipient", "receiver", "child", "end"),
)
_WEIGHTS = ("weight", "weights", "edgeweight", "linkweight")
_LIKELY_WEIGHTS = ("w", "wt", "value", "count", "strength")
_FILLER = re.compile(r"^(node|page|url|vertex|id)+|(node|page|url|vertex|id|name|label)+$")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([T ].*)?|\d{1,2}:\d\d(:\d\d.*)?")

UNDIRECTED_WORDS = ("undirected", "mutual")
DIRECTION_WORDS = (*UNDIRECTED_WORDS, "directed", "")


@dataclass(frozen=True)
class Columns:
    """Places in a row, from 0."""

    source: int
    target: int
    weight: int | None = None
    direction: int | None = None  # Gephi's Type
    where: tuple[tuple[int, str], ...] = ()
    weight_origin: str = ""


def plain(name: str) -> str:
    """A column's name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def named_ends(names: Cells) -> tuple[int | None, int | None]:
    """The columns that are named like a link's source and its target."""
    exact = [plain(name[:80]) for name in names]
    stems = [_FILLER.sub("", name) for name in exact]

    def first(words: Cells) -> int | None:
        places = (keys.index(word) for word in words for keys in (exact, stems) if word in keys)
        return next(places, None)

    return first(_SOURCES), first(_TARGETS)


def names_asked(options: ReadOptions) -> list[str]:
    asked = [options.source, options.target, options.weight, *(options.where or ())]
    return [name for name in asked if isinstance(name, str) and not name.isdecimal()]


def choose(
    source: Source, names: Cells | None, sample: Sequence[Cells], options: ReadOptions
) -> Columns:
    """`sample` holds the first rows as text, all as wide as the table."""
    table = _Table(source, names, sample)
    if options.source is None and options.target is None and _is_matrix(names, sample):
        raise source.error(
            "looks like an adjacency matrix, with the same pages across and down; save it with a "
            "link in each row, or give --source and --target if it has that"
        )
    where = tuple(
        (table.find(column, "--where"), str(value).strip())
        for column, value in (options.where or {}).items()
    )
    taken = [column for column, _ in where]
    weight = None if options.weight is None else table.find(options.weight, "--weight")
    ends = table.ends(options, weight)
    if weight in ends:
        raise source.error(f"{table.title(weight)} cannot hold both pages and weights")
    others = [column for column in table.used if column not in ends]
    direction = next(filter(table.holds_directions, others), None)
    if weight is None and not options.unweighted:
        others = [column for column in others if column != direction]
        if names:
            weight = table.named_weight(others)
        else:
            weight = table.unnamed_weight([column for column in others if column not in taken])
    origin = "" if weight is None else table.title(weight)
    return Columns(*ends, weight, direction, where, origin)


class _Table:
    def __init__(self, source: Source, names: Cells | None, sample: Sequence[Cells]) -> None:
        self.source, self.names = source, names or ()
        self.width = len(names or sample[0])
        self.values = [[row[at] for row in sample if row[at]] for at in range(self.width)]
        # A data frame saves its index as a first column with no name.
        named = [at for at, name in enumerate(self.names) if name and "__index_level" not in name]
        self.used = named if names else [at for at in range(self.width) if self.values[at]]

    def title(self, column: int) -> str:
        return f"column {shown(self.names[column]) if self.names else column + 1}"

    def find(self, column: str | int, flag: str) -> int:
        text = str(column).strip()
        for spell in (str, str.casefold, plain):
            keys = [spell(name) for name in self.names]
            if isinstance(column, str) and spell(text) and spell(text) in keys:
                return keys.index(spell(text))
        if text.isdecimal() and 1 <= int(text) <= self.width:
            return int(text) - 1
        known = f"the columns are {listed(self.names)}"
        if not self.names:
            known = f"there is no header, and the columns are numbered 1 to {self.width}"
        raise self.source.error(f"no column {shown(column)} for {flag}; {known}")

    def ends(self, options: ReadOptions, weight: int | None) -> tuple[int, int]:
        given = [
            None if column is None else self.find(column, flag)
            for column, flag in ((options.source, "--source"), (options.target, "--target"))
        ]
        ends = [
            named if asked is None and named not in given else asked
            for asked, named in zip(given, named_ends(self.names), strict=True)
        ]
        free = [at for at in self.used if at not in (*ends, weight) and not self.is_weight(at)]
        missing = ends.count(None)
        # Names that say nothing leave the order to go by, if no other column could hold pages.
        rivals = [at for at in free[missing:] if not self.holds_no_pages(at)]
        if missing > len(free) or (missing and self.names and (rivals or len(free) > missing + 2)):
            known = f" among {listed(self.names)}" if self.names else ""
            raise self.source.error(
                f"cannot tell which columns hold the links{known}; give --source and --target"
            )
        first, second = (free.pop(0) if end is None else end for end in ends)
        if first == second:
            raise self.source.error(f"--source and --target are both {self.title(first)}")
        if missing and self.names:
            self.source.note(
                f"Links run from {self.title(first)} to {self.title(second)}; "
                "--source and --target choose others."
            )
        return first, second

    def is_weight(self, column: int) -> bool:
        # A unit may follow the name, as in "Weight (kg)".
        return bool(self.names) and plain(re.split(r"[(\[（]", self.names[column])[0]) in _WEIGHTS

    def holds_numbers(self, column: int) -> bool:
        return 2 * sum(map(is_number, self.values[column])) >= max(len(self.values[column]), 1)

    def holds_no_pages(self, column: int) -> bool:
        dates = all(map(_DATE.fullmatch, self.values[column]))
        return dates or self.holds_numbers(column) or self.holds_directions(column)

    def holds_directions(self, column: int) -> bool:
        words = [value.lower() for value in self.values[column]]
        if not self.names or plain(self.names[column]) not in ("type", "direction"):
            return False
        return bool(words) and 2 * sum(word in DIRECTION_WORDS for word in words) > len(words)

    def named_weight(self, others: list[int]) -> int | None:
        for column in filter(self.is_weight, others):
            return column
        numeric = list(filter(self.holds_numbers, others))
        for column in numeric:
            if plain(self.names[column]) in _LIKELY_WEIGHTS and not _are_times(self.values[column]):
                return column
        if len(numeric) == 1:
            self.source.note(
                f"The numbers in {self.title(numeric[0])} are not used; "
                f"--weight {shown(self.names[numeric[0]])} makes them weights."
            )
        return None

    def unnamed_weight(self, others: list[int]) -> int | None:
        for column in [column for column in others if _are_times(self.values[column])]:
            others.remove(column)
            flag = f"; --weight {column + 1} makes them weights" * self.holds_numbers(column)
            self.source.note(f"Column {column + 1} looks like timestamps and is ignored{flag}.")
        if not others:
            return None
        column, values = others[0], self.values[others[0]]
        flags = f"--weight {column + 1} or --unweighted"
        if len(others) > 1:
            raise self.source.error(
                f"has {self.width} columns and no header; say which holds the weights, as in "
                f"{flags} (or give --format adjacency if a line is a page and its targets)"
            )
        if not self.holds_numbers(column) and not values[0].startswith("{"):
            raise self.source.error(
                f"column {column + 1} holds text such as {shown(values[0])}, not weights; give "
                "--unweighted to ignore it, or --source and --target too if it holds pages"
            )
        if _may_be_times(values):
            raise self.source.error(
                f"column {column + 1} may hold weights or timestamps; give {flags}"
            )
        self.source.note(f"Column {column + 1} is taken for weights; --unweighted ignores it.")
        return column


def _is_matrix(names: Cells | None, sample: Sequence[Cells]) -> bool:
    if not names:  # with an empty corner, the first row may not have passed for a header
        if sample[0][0]:
            return False
        names, sample = sample[0], sample[1:]
    down = [row[0] for row in sample]
    if len(down) < 2 or down != list(names[1 : len(down) + 1]):
        return False
    return all(is_number(cell) for row in sample for cell in row[1:] if cell)


def _are_times(values: Cells) -> bool:
    """Dates, or mostly moments from 1973 to 2100 in seconds or a thousandth part of them."""

    def is_time(text: str) -> bool:
        if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?", text):
            return True
        if re.fullmatch(r"\d+(\.\d*)?([eE]\+?\d+)?", text):
            return any(1e8 <= float(text) / 1000**power <= 4.2e9 for power in range(4))
        return _DATE.fullmatch(text) is not None

    return 2 * sum(map(is_time, values)) > len(values)


def _may_be_times(values: Cells) -> bool:
    """Years, or a clock that starts at any value and only goes forward."""
    if not all(re.fullmatch(r"\d{1,18}", value) for value in values):
        return False
    numbers = [int(value) for value in values]
    if all(1900 <= number <= 2100 for number in numbers):
        return True
    return len(set(numbers)) >= 50 and all(early <= late for early, late in pairwise(numbers))
