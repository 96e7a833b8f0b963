"""A lane for each group: when it worked, waited or was out.

The lanes are one image, so that a thousand of them cost no more than four.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from markupsafe import Markup
from matplotlib import ticker
from matplotlib.colors import to_rgb
from scipy.ndimage import maximum_filter1d

from rayrank.arrays import Floats
from rayrank.report.drawing import CARD, WIDE, Key, floats, new_axes, to_svg
from rayrank.report.faults import COLORS, Fault
from rayrank.report.progress import Scale

WORKING, SLOW, WAITING, IDLE = "#4a86cf", "#1f3f73", "#f3d27a", "#e9ecf1"
SLOW_KEY = Key("working, slower than the fastest", SLOW, "box")
KEYS = [
    Key("working", WORKING, "box"),
    Key("waiting for a neighbour", WAITING, "box"),
    Key("crashed", COLORS["crash"], "box"),
    Key("paused", COLORS["pause"], "box"),
    Key("finished, or no report", IDLE, "box"),
]
_SLICES = 500
_NAMED_LANES = 16
_TALL_LANES = 32  # up to here a lane is split by height; above, its colours are blended


@dataclass(frozen=True)
class Activity:
    """A row for each group and a column for each slice of time."""

    working: Floats  # the share of the slice; NaN where the group was finished or silent
    outages: dict[str, np.ndarray]  # where it was crashed, and where paused
    end_ms: float
    paces: Floats  # each group's speed, with its drift

    @property
    def slow(self) -> np.ndarray:
        return self.paces < 0.95 * self.paces.max()  # a clock's drift alone is no slowness


def paces_of(scenario: dict[str, Any], groups: int) -> Floats:
    paces = np.ones(groups)
    for table in scenario.get("group") or ():
        paces[table["id"]] = table.get("speed", 1) * (1 + table.get("drift", 0))
    return paces


def activity(lanes: pa.Table, paces: Floats, faults: list[Fault], end_ms: float) -> Activity:
    groups, edges = len(paces), np.linspace(0, end_ms, _SLICES + 1)
    working = np.full((groups, _SLICES), np.nan)
    outages = {kind: np.zeros(working.shape, bool) for kind in ("pause", "crash")}
    for fault in faults:
        if fault.outage:
            outages[fault.outage][fault.target] |= _touches(edges, fault.start_ms, fault.end_ms)
    lanes = lanes.sort_by([("group", "ascending"), ("time_ms", "ascending")])
    names = ("time_ms", "incarnation", "step", "waited_ms")
    reports = np.nan_to_num(np.stack([floats(lanes, name) for name in names]))
    starts = np.searchsorted(floats(lanes, "group"), np.arange(groups + 1))
    for group in range(groups):
        own = reports[:, starts[group] : starts[group + 1]]
        time, incarnation, step, waited = np.c_[np.zeros(len(names)), own]
        restarted = np.diff(incarnation) > 0
        working[group] = _working_share(edges, time, step, waited, restarted)
        for before in np.flatnonzero(restarted):
            # A group is down until it reports again, as a process takes time to start. A crash
            # that the scenario did not ask for is dated from the last report.
            gap = _touches(edges, time[before], time[before + 1])
            planned = gap & outages["crash"][group]
            outages["crash"][group] |= gap & (planned.cumsum() > 0) if planned.any() else gap
    return Activity(working, outages, end_ms, paces)


def lane_charts(activity: Activity, faults: list[Fault]) -> list[Markup]:
    """The same picture for a wide screen and for a narrow one."""
    groups, pixels = len(activity.working), _pixels(activity)
    scale = Scale.of("time_ms", activity.end_ms)
    end, height = activity.end_ms / scale.unit, min(0.85 + 0.32 * groups, 4.6)
    charts = []
    for name, width in (("Lanes", WIDE[0]), ("Lanes, narrow", CARD[0])):
        axes = new_axes(scale.label, "group", (width, height))
        extent = (0, end, groups - 0.5, -0.5)
        axes.imshow(pixels, aspect="auto", interpolation="none", extent=extent)
        for fault in faults:
            if not fault.outage:
                span = np.minimum([fault.start_ms, fault.end_ms], activity.end_ms) / scale.unit
                above = 1 + 0.07 / (height - 0.7)
                (bar,) = axes.plot(span, [above] * 2, c=fault.color, lw=4, solid_capstyle="butt")
                bar.set(transform=axes.get_xaxis_transform(), clip_on=False, gid="fault")
        axes.set(xlim=extent[:2], ylim=extent[2:])
        axes.yaxis.set_major_locator(
            ticker.MaxNLocator(16, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        )
        if groups <= _NAMED_LANES and (activity.paces != 1).any():
            names = [f"{g} (×{p:.3g})" if p != 1 else str(g) for g, p in enumerate(activity.paces)]
            axes.set_yticks(range(groups), names)
            axes.set_ylabel("group (speed)")
        axes.grid(False)
        axes.spines["left"].set_visible(False)
        charts.append(to_svg(axes, name))
    return charts


def _touches(edges: Floats, start_ms: float, end_ms: float) -> np.ndarray:
    return (edges[1:] > start_ms) & (edges[:-1] < end_ms)


def _working_share(
    edges: Floats, time: Floats, step: Floats, waited: Floats, restarted: np.ndarray
) -> Floats:
    spans = np.diff(time)
    waits = np.clip(np.where(restarted, waited[1:], np.diff(waited)), 0, spans)
    active = np.flatnonzero((np.diff(step) != 0) | (waits > 0) | restarted)
    last_ms = time[active[-1] + 1] if active.size else 0.0
    cuts = np.minimum(edges, last_ms)
    worked = np.diff(np.interp(cuts, time, np.r_[0, np.cumsum(spans - waits)]))
    covered = np.diff(cuts)
    return np.divide(worked, covered, out=np.full(_SLICES, np.nan), where=covered > 0)


def _pixels(activity: Activity) -> np.ndarray:
    groups = len(activity.working)
    rows = 20 if groups <= _TALL_LANES else 1
    level = activity.working[:, None, :] * rows - np.arange(rows)[::-1, None]
    share = np.clip(level, 0, 1)[..., None]
    # A lane thinner than a pixel would hide its slowness, or its outage.
    thickness = 1 + groups // 100
    slow = maximum_filter1d(activity.slow, thickness)[:, None, None, None]
    image = share * np.where(slow, to_rgb(SLOW), to_rgb(WORKING)) + (1 - share) * to_rgb(WAITING)
    image[np.isnan(level)] = to_rgb(IDLE)
    for kind, out in activity.outages.items():
        thick = maximum_filter1d(out, thickness, axis=0)
        image[np.broadcast_to(thick[:, None], level.shape)] = to_rgb(COLORS[kind])
    if rows > 1:
        image = np.pad(image, [(0, 0), (2, 2), (0, 0), (0, 0)], constant_values=1)
    return (image.reshape(-1, _SLICES, 3) * 255).round().astype(np.uint8)
