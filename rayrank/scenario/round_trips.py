"""A square table of the round-trip times between regions."""

import csv
import math
import os
from typing import Any

from rayrank.errors import InputError

_KEY = "network.round_trips"


def read_round_trips(given: Any) -> dict[str, list[float]]:
    """For each region, its times in milliseconds to all regions in order.

    `given` is such a table, or the path of a CSV file with the regions along both edges.
    """
    if isinstance(given, str | os.PathLike):
        return _from_file(os.fspath(given))
    if not (isinstance(given, dict) and given and all(isinstance(r, list) for r in given.values())):
        raise InputError(f"{_KEY}: must be a file, or a table with a list of times for each region")
    for region, times in given.items():
        if len(times) != len(given):
            raise InputError(
                f"{_KEY}.{region}: the table is not square: it has {len(given)} regions, and this "
                f"list {len(times)} times"
            )
    return {str(r): [_time(t, f"{_KEY}.{r}") for t in times] for r, times in given.items()}


def _from_file(path: str) -> dict[str, list[float]]:
    from rayrank.files.readers import read_text

    try:
        lines = read_text(path)[0].split("\n")
        delimiter = max("\t;,", key=lambda mark: sum(mark in line for line in lines))
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except (InputError, csv.Error) as error:
        raise InputError(f"{_KEY}: {error}") from None
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    rows = [(number, cells) for number, cells in rows if cells and not cells[0].startswith("#")]
    while rows and len(rows[0][1]) == 1:  # a title
        del rows[0]
    if len(rows) < 2:
        raise InputError(f"{_KEY}: {path}: needs a header of regions, and a row for each")
    columns, names = rows[0][1][1:], [cells[0] for _, cells in rows[1:]]
    table = {}
    for number, (region, *times) in rows[1:]:
        place = f"{_KEY}: {path}, line {number}"
        if len(times) != len(columns):
            raise InputError(
                f"{place}: the table is not square: the header has {len(columns)} regions, and "
                f"this row {len(times)} times"
            )
        if region in table or columns.count(region) != 1:
            raise InputError(
                f"{place}: the table is not square: {region!r} must head one row and one column"
            )
        table[region] = [
            _time(t.replace(",", ".") if delimiter == ";" else t, place) for t in times
        ]
    if missing := [region for region in columns if region not in table]:
        raise InputError(f"{_KEY}: {path}: the table is not square: {missing[0]!r} has no row")
    return {region: [table[region][columns.index(to)] for to in names] for region in names}


def _time(value: Any, place: str) -> float:
    try:
        time_ms = float(value)
    except (TypeError, ValueError):
        time_ms = math.nan
    if not 0 <= time_ms <= 1e12:
        raise InputError(f"{place}: {value!r:.40} is not a time in milliseconds, 0 or more")
    return time_ms
