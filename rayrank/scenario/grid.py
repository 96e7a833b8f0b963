"""A scenario's `[sweep]` table, and the combinations of settings that it stands for."""

import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from rayrank.errors import InputError
from rayrank.scenario.keys import DATA_KEYS, UNSET
from rayrank.uris import without_secrets

RUNS_MAX = 100_000

#: Each swept key, as a dotted path, with its values.
Grid = dict[str, list[Any]]

_EXAMPLE = '"network.loss" = [0.0, 0.1]'
_PART = re.compile(r"([^.\[\]]+)(?:\[([0-9]{1,9})\])?")
_LISTS = ("link", "group", "event")
_WHOLE = (*DATA_KEYS, "where")  # their tables' keys are the user's own names


def read_grid(table: Any) -> Grid:
    """TOML reads a dotted key without quotes as nested tables. Both spellings mean the same."""
    grid: Grid = {}
    for key, values in _leaves(table, "") if isinstance(table, Mapping) else ():
        _check_key(key)
        if key in grid:
            raise InputError(f"sweep.{key}: given twice")
        if not isinstance(values, list) or not values:
            raise InputError(f"sweep.{key}: must be a list of one or more values; got {values!r}")
        seen = set()
        for value in values:
            # 1 and 1.0 are one value, and true is another.
            mark = value if type(value) in (int, float) else (spell(value), type(value))
            if mark in seen:
                twice = spell(without_secrets(value))
                raise InputError(f"sweep.{key}: the value {twice} is given twice")
            seen.add(mark)
        grid[key] = values
    if not grid:
        raise InputError(
            f"sweep: needs a [sweep] table with a line such as {_EXAMPLE}. "
            "`rayrank run` runs a scenario once"
        )
    if (runs := math.prod(map(len, grid.values()))) > RUNS_MAX:
        raise InputError(f"sweep: {runs:,} combinations are more than the limit of {RUNS_MAX:,}")
    return grid


def combinations(grid: Grid) -> Iterator[dict[str, Any]]:
    """The last key changes fastest."""
    for values in itertools.product(*grid.values()):
        yield dict(zip(grid, values, strict=True))


def with_settings(keys: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a scenario's keys with the settings laid over them, tables before their keys."""
    changed = dict(keys)
    for key in sorted(settings, key=lambda key: key.count(".") + key.count("[")):
        changed = _laid_over(changed, _path(key), settings[key], key)
    return changed


def spell(value: Any) -> str:
    """A value much as a scenario file has it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {spell(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(spell, value))}]"
    return json.dumps(value) if isinstance(value, bool) else str(value)


def spell_settings(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {spell(value)}" for key, value in settings.items())


def _leaves(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _check_key(key: str) -> None:
    first, *rest = _path(key)
    if first == "address":
        raise InputError("sweep.address: a sweep runs on one cluster; set it above the first table")
    if first in _WHOLE and rest:
        raise InputError(f"sweep.{key}: list whole values of {first}, as in {first} = [..., ...]")
    if first in _LISTS and rest and isinstance(rest[0], str):
        numbered = key.replace(".", "[1].", 1)
        raise InputError(f'sweep.{key}: say which [[{first}]], from 1, as in "{numbered}"')


def _path(key: str) -> list[str | int]:
    """`event[2].at_ms` is `event`, 1, `at_ms`: tables count from 1, as in every message."""
    path: list[str | int] = []
    for part in key.split("."):
        found = _PART.fullmatch(part)
        if found is None:
            raise InputError(f'sweep.{key}: not a key like "network.loss" or "event[1].at_ms"')
        path += [found[1]] if found[2] is None else [found[1], int(found[2]) - 1]
    return path


def _laid_over(old: Any, path: list[str | int], value: Any, key: str) -> Any:
    """`old` with `value` at `path`. None stands for a key that is absent."""
    if not path:
        if isinstance(old, dict) and isinstance(value, dict) and key not in _WHOLE:
            return old | value
        return None if value == UNSET else value
    head, *rest = path
    if isinstance(head, int):
        name, tables = key.partition("[")[0], old if isinstance(old, list) else []
        if not 0 <= head < len(tables):
            raise InputError(
                f"sweep.{key}: there is no {name}[{head + 1}]; "
                f"the scenario has {len(tables)} of them, counted from 1"
            )
        if not rest and value == UNSET:
            raise InputError(f"sweep.{key}: to leave a table out, list whole values of {name}")
        return [*tables[:head], _laid_over(tables[head], rest, value, key), *tables[head + 1 :]]
    if old is not None and not isinstance(old, dict):
        raise InputError(f"sweep.{key}: what comes before .{head} is not a table")
    table = dict(old or {})
    table[head] = _laid_over(table.get(head), rest, value, key)
    if table[head] is None:
        del table[head]
        return None if old is None else table
    return table
