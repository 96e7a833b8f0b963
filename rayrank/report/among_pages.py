"""Charts of a run in which every page is a node: its messages, their delays, and pages down."""

import numpy as np
import pyarrow as pa

from rayrank.report import text
from rayrank.report.drawing import (
    BLUE,
    INK,
    PURPLE,
    RED,
    Chart,
    Key,
    floats,
    new_axes,
    to_svg,
)
from rayrank.report.faults import Fault
from rayrank.report.progress import count_chart
from rayrank.results.record import Record

_SHOWN_SHARE = 0.999  # of the delays, so that a heavy tail does not flatten the rest


def message_charts(record: Record, faults: list[Fault]) -> list[Chart]:
    sent = {"messages": Key("sent", BLUE), "lost": Key("lost", RED)}
    flying = {"in_flight": Key("messages", BLUE)}
    charts = [
        count_chart(record.trace, sent, "time_ms", "Sent and lost so far", faults),
        count_chart(record.trace, flying, "time_ms", "In flight", faults),
        delay_chart(record.delays, record.summary.get("delay_ms_mean")),
    ]
    return list(filter(None, charts))


def down_chart(record: Record, faults: list[Fault]) -> Chart | None:
    down = {"down_pages": Key("pages", PURPLE)}
    return count_chart(record.trace, down, "time_ms", "Pages down", faults)


def delay_chart(delays: pa.Table, mean_ms: float | None) -> Chart | None:
    """A histogram whose areas are the shares, since its bins may differ in width."""
    counts = floats(delays, "messages")
    used = counts > 0
    if not used.any():
        return None
    low, high = floats(delays, "from_ms")[used], floats(delays, "to_ms")[used]
    high, shares = np.where(np.isnan(high), 2 * low, high), counts[used] / counts[used].sum()
    median, most, shown = np.searchsorted(np.cumsum(shares), [0.5, 0.99, _SHOWN_SHARE])
    axes = new_axes("delay (ms)", "% of the messages for each ms")
    heights = 100 * shares / (high - low)
    axes.bar(low, heights, high - low, align="edge", color=BLUE, alpha=0.75, lw=0, gid="delay")
    axes.set_xlim(0, 1.1 * high[shown])
    caption = (
        f"Half took less than {text.duration(high[median])}, 99% less than "
        f"{text.duration(high[most])}, and all less than {text.duration(high[-1])}."
    )
    if mean_ms:
        axes.axvline(mean_ms, color=INK, linewidth=1, linestyle="--")
        caption += f" The line is the mean, {text.duration(mean_ms)}."
    return Chart("Delays", to_svg(axes, "Delays"), caption)
