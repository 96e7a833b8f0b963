"""The data that the page's script needs to replay a run on a small graph."""

from typing import Any

import numpy as np

from rayrank.arrays import Floats, Ints
from rayrank.report import text
from rayrank.report.drawing import PALETTE, floats
from rayrank.report.faults import Fault
from rayrank.results.record import SMALL_GRAPH_PAGES, Record


def replay_data(record: Record, faults: list[Fault], *, ranks: bool) -> dict[str, Any] | None:
    """None unless every page of the graph was watched."""
    n = record.pages.num_rows
    if not 0 < n <= SMALL_GRAPH_PAGES or n != record.summary.get("pages"):
        return None
    values = np.full((record.trace.num_rows, n), np.nan)
    rows, pages = (floats(record.paths, name).astype(int) for name in ("row", "page"))
    values[rows, pages] = floats(record.paths, "value")
    whole = np.isfinite(values).all(axis=1)
    if not whole.any():
        return None
    values, moments = values[whole], record.trace.filter(whole).to_pylist()
    if ranks:
        totals = values.sum(axis=1, keepdims=True)
        values = values / np.where(totals > 0, totals, 1)
    links = np.stack([floats(record.links, end) for end in ("source", "target")], 1).astype(int)
    links = np.unique(links[links[:, 0] != links[:, 1]], axis=0)
    places = _layout(n, links).round(3).tolist()
    return {
        "ranks": ranks,
        "pages": [_page(*pair) for pair in zip(record.pages.to_pylist(), places, strict=True)],
        "links": links.tolist(),
        "frames": [_frame(*pair, faults) for pair in zip(moments, values, strict=True)],
    }


def _page(page: dict[str, Any], place: list[float]) -> dict[str, Any]:
    return {
        "label": text.short(page["page"], 200),
        "tag": text.short(page["page"], 14),
        "group": page["group"],
        "color": PALETTE[(page["group"] or 0) % len(PALETTE)],
        "reference": page["reference"],
        "stoppedAt": page["stopped_at"],
        "place": place,
    }


def _frame(moment: dict[str, Any], values: Floats, faults: list[Fault]) -> dict[str, Any]:
    active = [fault for fault in faults if fault.start_ms <= moment["time_ms"] < fault.end_ms]
    return {
        "step": moment["step"],
        "time": text.duration(moment["time_ms"]),
        "values": [float(f"{value:.5g}") for value in values],
        "faults": [fault.what for fault in active],
        "out": [fault.target for fault in active if fault.outage],
    }


def _layout(n: int, links: Ints) -> Floats:
    """Places within [-1, 1]², from a ring on: pages repel, and links and the centre pull."""
    joined = np.zeros((n, n))
    joined[links[:, 0], links[:, 1]] = joined[links[:, 1], links[:, 0]] = 1
    joined /= max(joined.sum() / n, 1)
    places = np.exp(2j * np.pi * np.arange(n) / n)
    for stride in np.geomspace(0.2, 0.002, 200):
        apart = places[:, None] - places
        distance = np.maximum(np.abs(apart), 1e-3)
        force = (apart * (1 / (n * distance**2) - joined * distance)).sum(axis=1) - 0.5 * places
        places += stride * force / np.maximum(np.abs(force), 1e-9)
    points = np.c_[places.real, places.imag]
    points -= (points.min(axis=0) + points.max(axis=0)) / 2
    reach = np.abs(points).max(axis=0)
    return points / np.maximum(reach, max(reach.max() / 2, 1e-9))
