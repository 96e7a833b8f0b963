"""A number for each page, from a mapping, an array in page order, or a file."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rayrank.arrays import Floats, Ints
from rayrank.errors import InputError
from rayrank.graph.graph import counted
from rayrank.graph.labels import Labels
from rayrank.graph.ranking import Ranking
from rayrank.graph.weights import as_numbers
from rayrank.inputs.libraries import is_instance

Note = Callable[[str], None] | None

_SIGNED_MAX = 1e290  # so that a sum over all pages cannot overflow


class _Entries(NamedTuple):
    origin: str  # the file, or the setting
    pages: Ints  # -1 for a page that the graph lacks
    values: Floats
    name: Callable[[int], str]  # an entry's place and page, for a message


def distribution(
    given: Any, labels: Labels, setting: str, note: Note = None, *, ignore_unknown: bool = False
) -> Floats:
    """Weights scaled to sum 1. A page left out gets 0, and the weights of a repeated page add."""
    origin, pages, values, _ = _entries(given, labels, setting, note, ignore_unknown, signed=False)
    known = pages >= 0
    if not known.any():
        raise InputError(f"{origin}: it names no page of the graph")
    if note and not known.all():
        ignored = counted(int((~known).sum()), "page")
        note(f"{origin}: ignored {ignored} that the graph does not have.")
    pages, values = pages[known], values[known]
    if not values.any():
        raise InputError(f"{origin}: the weights are all zero; at least one must be above zero")
    # Scaling by a power of two is exact, and keeps the sum from overflowing.
    values = np.ldexp(values, -np.frexp(values.max())[1])
    vector = np.bincount(pages, values, len(labels))
    return vector / vector.sum()


def signed_values(given: Any, labels: Labels, setting: str, note: Note = None) -> Floats:
    """Exactly one finite value for every page, as given."""
    origin, pages, values, _ = _entries(given, labels, setting, note, False, signed=True)
    counts = np.bincount(pages, minlength=len(labels))
    if (counts != 1).any():
        page = np.flatnonzero(counts != 1)[:1]
        raise InputError(
            f"{origin}: every page needs one value, and page {labels.keys(page)[0]!r} has "
            f"{counts[page[0]] or 'none'}"
        )
    if np.abs(values).max() > _SIGNED_MAX:
        raise InputError(f"{origin}: the values must lie within ±{_SIGNED_MAX:g}")
    return np.bincount(pages, values, len(labels)).astype(np.float64, copy=False)


def looks_like_path(text: str) -> bool:
    return "." in text or os.sep in text or os.path.isfile(text)  # noqa: PTH113 (it never raises)


def _entries(
    given: Any, labels: Labels, setting: str, note: Note, ignore_unknown: bool, *, signed: bool
) -> _Entries:
    if isinstance(given, str | os.PathLike):
        entries = _from_file(given, labels, note, signed)
    elif isinstance(given, Ranking) and given.labels.text().equals(labels.text()):
        entries = _from_array(given.scores, labels, setting)
    elif isinstance(given, Mapping) or is_instance(given, "pandas", "Series"):
        entries = _from_mapping(given, labels, setting)
    else:
        entries = _from_array(given, labels, setting)
    usable = np.isfinite(entries.values) & (signed | (entries.values >= 0))
    if not usable.all():
        row = int(np.argmin(usable))
        rule = "finite" if signed else "finite and not negative"
        raise InputError(f"{entries.name(row)} has {entries.values[row]}; a value must be {rule}")
    if not ignore_unknown and (entries.pages < 0).any():
        raise InputError(f"{entries.name(int(np.argmin(entries.pages)))} is not in the graph")
    return entries


def _from_file(path: str | os.PathLike[str], labels: Labels, note: Note, signed: bool) -> _Entries:
    from rayrank.files.rank_files import unguard_formulas
    from rayrank.files.rank_reader import read_ranks

    keys, values, place, notes = read_ranks(path, labels, allow_negative=signed)
    if note:
        for sentence in notes:
            note(f"{path}: {sentence}")
    pages = labels.find(keys)
    # A CSV file does not say whether its labels were guarded: take the reading that fits better.
    if (pages < 0).any() and not (unguarded := unguard_formulas(keys)).equals(keys):
        pages = max(pages, labels.find(unguarded), key=lambda found: int((found >= 0).sum()))
    if (pages < 0).any():
        pages = np.where(pages < 0, _find_equivalent(keys, labels), pages)
    return _Entries(
        str(path), pages, values, lambda row: f"{place(row)}: page {keys[row].as_py()!r}"
    )


def _find_equivalent(keys: pa.Array, labels: Labels) -> Ints:
    """Unicode can spell é as one character or as two, and systems differ in which they save."""
    import pyarrow.compute as pc

    if pc.string_is_ascii(keys).false_count == 0:
        return np.full(len(keys), -1)
    return Labels(pc.utf8_normalize(labels.text(), "NFD")).find(pc.utf8_normalize(keys, "NFD"))


def _from_mapping(given: Any, labels: Labels, setting: str) -> _Entries:
    items = list(given.items())
    keys = [key for key, _ in items]

    def name(row: int) -> str:
        return f"{setting}: page {keys[row]!r}"

    values = as_numbers([value for _, value in items], lambda row: f"{name(row)}: its weight")
    return _Entries(setting, labels.find(keys), values, name)


def _from_array(given: Any, labels: Labels, setting: str) -> _Entries:
    is_column = isinstance(given, Sequence | pa.Array) or hasattr(given, "__array__")
    try:
        values = np.asarray(given if is_column else None)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biuf" or values.shape != (len(labels),):
        raise InputError(
            f"{setting} must be a mapping from page to weight, a path, or an array of "
            f"{len(labels):,} numbers in page order"
        )

    def name(page: int) -> str:
        return f"{setting}: page {labels.keys(np.array([page]))[0]!r}"

    return _Entries(setting, np.arange(len(labels)), values.astype(np.float64), name)
