"""Charts of a run's trace: its error, its traffic and its stopped pages."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes

from rayrank.arrays import Floats
from rayrank.report.drawing import (
    BLUE,
    GREEN,
    INK,
    MUTED,
    Chart,
    Key,
    along,
    floats,
    new_axes,
    to_svg,
    use_log_scale,
)
from rayrank.report.faults import Fault, fault_keys, shade

# A column of the trace, and how it is drawn.
MEASURES = {
    "error_l1": Key("true L1 error", BLUE),
    "error_bound": Key("certified bound", INK),
    "error_linf": Key("true L∞ error", "#1aa0c4"),
    "spread": Key("spread of the values", BLUE),
}
X_TITLES = {"step": "steps", "time_ms": "time", "messages": "messages"}


@dataclass(frozen=True)
class Scale:
    """An x axis: a column of the trace, in a unit that suits it."""

    label: str
    unit: float = 1

    @classmethod
    def of(cls, column: str, largest: float) -> "Scale":
        if column == "time_ms":
            return cls("time (s)", 1000) if largest >= 2000 else cls("time (ms)")
        return cls("steps of the slowest group" if column == "step" else "messages between groups")


def error_charts(
    trace: pa.Table, faults: list[Fault], tol: float | None
) -> tuple[list[Chart], list[Key]]:
    """The errors against steps, time and messages, and their legend."""
    curves = {name: floats(trace, name) for name in MEASURES}
    curves = {name: values for name, values in curves.items() if np.isfinite(values).any()}
    if not curves:
        return [], []
    charts = []
    for column, title in X_TITLES.items():
        if column == "messages" and not _grows(trace, column):
            continue
        axes, x = _timeline(trace, column, "spread" if "spread" in curves else "error", faults)
        for name, values in curves.items():
            draw_curve(axes, x, values, color=MEASURES[name].color, gid=name)
        if tol:
            axes.axhline(tol, color=MUTED, linestyle="--", linewidth=1)
        use_log_scale(axes, np.concatenate([*curves.values(), [tol or np.nan]]))
        charts.append(Chart(f"Against {title}", to_svg(axes, f"Error against {title}")))
    keys = [MEASURES[name] for name in curves] + [Key("tolerance", MUTED, "dashed")] * bool(tol)
    return charts, keys + fault_keys(faults)


def total_chart(
    trace: pa.Table, column: str, against: str, title: str, faults: list[Fault]
) -> Chart | None:
    """A running total, or None if it never left zero."""
    if not _grows(trace, column):
        return None
    axes, x = _timeline(trace, against, column.replace("_", " "), faults)
    values = floats(trace, column)
    color = GREEN if column == "stopped_pages" else BLUE
    draw_curve(axes, x, values, color=color, gid=column)
    axes.fill_between(x, values, color=color, alpha=0.08, linewidth=0)
    axes.set_ylim(bottom=0)
    axes.locator_params("y", integer=True)
    return Chart(title, to_svg(axes, title))


def draw_curve(axes: Axes, x: Floats, y: Floats, *, color: str, gid: str, style: str = "-") -> None:
    """Join the points that were measured. A few points are marked, so that even one shows."""
    known = np.isfinite(x) & np.isfinite(y)
    marker = "o" if known.sum() <= 12 else ""
    axes.plot(x[known], y[known], color=color, ls=style, marker=marker, markersize=3, gid=gid)


def _grows(trace: pa.Table, column: str) -> bool:
    return bool((floats(trace, column) > 0).any())


def _timeline(
    trace: pa.Table, column: str, y_label: str, faults: list[Fault]
) -> tuple[Axes, Floats]:
    times, x = floats(trace, "time_ms"), along(trace, column)
    largest = np.nanmax(x, initial=0)
    scale = Scale.of(column, largest)
    axes, x = new_axes(scale.label, y_label), x / scale.unit
    for fault in faults:
        left, right = np.interp([fault.start_ms, fault.end_ms], np.r_[0, times], np.r_[0, x])
        shade(axes, fault, left, right)
    axes.set_xlim(0, 1.02 * largest / scale.unit or 1)
    return axes, x
