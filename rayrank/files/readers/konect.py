"""KONECT: an edge list under `% asym unweighted`. Column 3 is a weight, column 4 a time."""

import re
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from rayrank.files.readers import delimited, text
from rayrank.files.readers.collect import Batch, collect
from rayrank.files.readers.detect import KONECT_HEADER
from rayrank.files.readers.found import Found
from rayrank.files.readers.layout import first_rows
from rayrank.files.readers.numbered import check_count
from rayrank.files.readers.options import ReadOptions
from rayrank.files.readers.rows import BLANKS
from rayrank.files.readers.source import Source
from rayrank.graph.labels import to_arrow

_COUNTS = re.compile(rb"[^\n]*\n%[ \t]*(\d{1,18})([ \t]+\d+){1,2}[ \t]*\n")


def read(source: Source, options: ReadOptions) -> Found:
    sample = text.sample(source)
    if not (header := KONECT_HEADER.match(sample)):
        raise source.error("expected a line like % asym unweighted", 1)
    kind = header[1].decode().lower()
    rows = [row for row in first_rows(sample, BLANKS, False) if not row.marked]
    options = replace(options, format="konect")
    if rows and len(rows[0].cells) > 3 and options.weight is None and not options.unweighted:
        options = replace(options, weight=3)
    elif rows and len(rows[0].cells) == 3 and header[2].lower() != b"unweighted":
        options = options if options.unweighted else replace(options, weight=options.weight or 3)
    layout = delimited.text_layout(source, options)
    batches = delimited.batches(source, layout, len(layout.preamble))
    if kind.startswith("bip"):
        source.note("The graph is bipartite: pages are named L1, L2, ... and R1, R2, ... by side.")
        batches = _by_side(batches)
    found = collect("KONECT", batches, (source.size or 0) // 8)
    counts = _COUNTS.match(sample, header.end())
    # Where the weights are multiplicities, the header may count those.
    if (
        counts
        and not options.where
        and (found.weights is None or found.weights.sum() != int(counts[1]))
    ):
        check_count(source, "links", int(counts[1]), len(found.sources), 2)
    return found._replace(
        undirected=kind not in ("asym", "directed"), weight_origin=layout.columns.weight_origin
    )


def _by_side(batches: Iterator[Batch]) -> Iterator[Batch]:
    import pyarrow.compute as pc

    for batch in batches:
        ends = (end if isinstance(end, pa.Array) else to_arrow(end) for end in batch[:2])
        sources, targets = (
            pc.utf8_replace_slice(end.cast(pa.string()), 0, 0, side)
            for end, side in zip(ends, "LR", strict=True)
        )
        yield batch._replace(sources=sources, targets=targets)
