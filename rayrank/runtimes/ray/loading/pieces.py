"""The tasks that hold a *piece*: the links of one input file, or of a few small ones."""

from bisect import bisect_left
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayrank.arrays import Flags, Floats, Ints
from rayrank.errors import InputError
from rayrank.files.listing import File, blaming

if TYPE_CHECKING:
    from rayrank.files.readers import ReadOptions
    from rayrank.files.readers.parts import Layout

Label = int | str


class LinkList(NamedTuple):
    sources: Ints
    targets: Ints
    weights: Floats | None

    def take(self, rows: Ints | Flags) -> "LinkList":
        weights = None if self.weights is None else self.weights[rows]
        return LinkList(self.sources[rows], self.targets[rows], weights)


class Vocabulary(NamedTuple):
    """Distinct labels, and how many of a piece's links leave and enter each."""

    labels: pa.Array
    out_links: Ints
    in_links: Ints


class PieceFacts(NamedTuple):
    links: int
    is_text: bool
    sample: list[Label]
    cost: float  # of the whole piece: each label of the sample stands for an equal share


class Numbers(NamedTuple):
    """A range's answer to the labels that a piece sent it."""

    slots: Ints
    dangles: Flags


class Bundle(NamedTuple):
    """A piece's links for one group. Sources count from the group's first slot."""

    links: LinkList
    backlinks: LinkList  # other pieces may repeat these


def read_piece(
    files: list[File], layout: "Layout", options: "ReadOptions", sample_size: int
) -> tuple[PieceFacts, Vocabulary, LinkList]:
    """The links as indices into the vocabulary, both ways if undirected, none of weight zero."""
    tables = [table for file in files if len(table := _read_file(file, layout, options))]
    is_text = any(table["source"].type != pa.int64() for table in tables)
    weights = None
    if layout.weighted:
        weights = np.concatenate([np.empty(0), *(table["weight"].to_numpy() for table in tables)])
    labels, sources, targets = _encode(tables, is_text)
    del tables
    links = LinkList(sources, targets, weights)
    if layout.undirected:
        back = links.take(sources != targets)
        links = join_links([links, LinkList(back.targets, back.sources, back.weights)])
    if links.weights is not None and not links.weights.all():
        links = links.take(links.weights > 0)
    out_links = np.bincount(links.sources, minlength=len(labels))
    vocabulary = Vocabulary(labels, out_links, np.bincount(links.targets, minlength=len(labels)))
    return PieceFacts(len(sources), is_text, *_sample(vocabulary, sample_size)), vocabulary, links


def sniff_file(file: File, options: "ReadOptions") -> "Layout":
    from rayrank.files.readers.parts import sniff_part

    with blaming(file.name):
        file.check_unchanged()
        return sniff_part(file.name, file.open, options, file.constants)


def _read_file(file: File, layout: "Layout", options: "ReadOptions") -> pa.Table:
    from rayrank.files.readers.parts import read_part

    with blaming(file.name):
        file.check_unchanged()
        table = read_part(file.name, file.open, layout, file.constants)
    # A further column in text is a broken row, but in Parquet it would pass unseen.
    may_differ = layout.format == "parquet" and len(table) > 0 and not layout.weighted
    if may_differ and sniff_file(file, options).weighted:
        raise InputError(
            f"{file.name}: it has weights, unlike other files; give all the same columns, or use "
            "--unweighted"
        )
    return table


def label_type(is_text: bool) -> pa.DataType:
    return pa.large_string() if is_text else pa.int64()


def _encode(tables: list[pa.Table], is_text: bool) -> tuple[pa.Array, Ints, Ints]:
    kind = label_type(is_text)
    if not tables:
        return pa.array([], kind), np.empty(0, np.int32), np.empty(0, np.int32)
    ends = [table[end].cast(kind) for end in ("source", "target") for table in tables]
    coded = pa.chunked_array([c for end in ends for c in end.chunks], kind).dictionary_encode()
    sources, targets = np.split(np.concatenate([c.indices.to_numpy() for c in coded.chunks]), 2)
    return coded.chunks[-1].dictionary, sources, targets


def join_links(lists: list[LinkList]) -> LinkList:
    weights = [links.weights for links in lists if links.weights is not None]
    return LinkList(
        np.concatenate([links.sources for links in lists]),
        np.concatenate([links.targets for links in lists]),
        np.concatenate(weights) if weights else None,
    )


def _sample(vocabulary: Vocabulary, size: int) -> tuple[list[Label], float]:
    """Labels drawn in proportion to their work, so that ranges cut by them get equal shares."""
    if len(vocabulary.labels) == 0:
        return [], 0.0
    totals = np.cumsum(vocabulary.out_links + 2.0)
    picks = np.searchsorted(totals, (np.arange(size) + 0.5) / size * totals[-1])
    return vocabulary.labels.take(picks).to_pylist(), float(totals[-1])


def sort_into_ranges(labels: pa.Array, splitters: list[Label]) -> tuple[Ints, list[Ints]]:
    """The order that sorts `labels`, and that order cut where each further range begins."""
    order = pc.sort_indices(labels).to_numpy().astype(np.int64)
    cuts = [bisect_left(order, s, key=lambda row: labels[row].as_py()) for s in splitters]
    return order, np.split(order, cuts)


def send_labels(vocabulary: Vocabulary, is_text: bool, splitters: list[Label]) -> tuple[Any, ...]:
    """The order in which the labels were sent, and then each range's share of them."""
    labels = vocabulary.labels.cast(label_type(is_text))
    order, shares = sort_into_ranges(labels, splitters)
    _, out_links, in_links = vocabulary
    return order, *(Vocabulary(labels.take(r), out_links[r], in_links[r]) for r in shares)


def send_links(
    links: LinkList, order: Ints, answers: list[Numbers], starts: Ints, backlinks: bool
) -> tuple[Any, ...]:
    """Nothing, and then a bundle for each group: the links that leave its pages, as slots."""
    slots, dangles = np.empty(len(order), np.int64), np.zeros(len(order), np.bool_)
    slots[order] = np.concatenate([answer.slots for answer in answers])
    if backlinks:
        dangles[order] = np.concatenate([answer.dangles for answer in answers])
    owners = group_of(slots, starts)
    local = (slots - starts[owners]).astype(np.int32)

    def by_group(links: LinkList) -> list[LinkList]:
        shares = map(links.take, rows_by_group(owners[links.sources], len(starts) - 1))
        return [LinkList(local[s], slots[t], weights) for s, t, weights in shares]

    inward = links.take(dangles[links.targets])
    back = LinkList(inward.targets, inward.sources, None)
    return None, *map(Bundle, by_group(links), by_group(back))


def group_of(slots: Ints, starts: Ints) -> Ints:
    """In the smallest type that holds them, which NumPy sorts in linear time."""
    return np.searchsorted(starts[1:], slots, side="right").astype(np.min_scalar_type(len(starts)))


def rows_by_group(owners: Ints, groups: int) -> list[Ints]:
    order = np.argsort(owners, kind="stable")
    bounds = np.r_[0, np.cumsum(np.bincount(owners, minlength=groups))]
    return [order[first:end] for first, end in pairwise(bounds)]
