"""How a time average's error falls, on logarithmic axes, beside 1/√k and the paper's bound."""

import numpy as np
from matplotlib.axes import Axes

from rayrank import theory
from rayrank.errors import InputError
from rayrank.report import text
from rayrank.report.drawing import (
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
from rayrank.report.measures import L2
from rayrank.report.progress import draw_curve
from rayrank.results.record import Record

_KEYS = (
    Key("the paper's bound", INK),
    Key(L2.label, L2.color),
    Key("slope of 1/√k", MUTED, "dashed"),
)


def law_chart(record: Record) -> Chart | None:
    """None unless the scheme is one of the paper's time averages, and its error was measured."""
    axes = law_axes(record)
    if axes is None:
        return None
    caption = (
        "The bound is on the root mean square over all seeds, with a perfect network and no "
        "dangling pages."
    )
    bound, error, _ = (line.get_ydata() for line in axes.lines)
    if (ratio := np.asarray(bound)[-1] / np.asarray(error)[-1]) > 1:
        caption += f" At the end it is {text.number(float(ratio), 2)} times this run's error."
    return Chart("The 1/√k law", to_svg(axes, "The 1/√k law"), caption, _KEYS)


def law_axes(record: Record) -> Axes | None:
    scenario, trace = record.scenario, record.trace
    steps, errors = along(trace, "step"), floats(trace, L2.column)
    known = (steps > 0) & (errors > 0)
    steps, errors = steps[known], errors[known]
    if len(np.unique(steps)) < 2 or record.summary.get("own_reference"):
        return None
    try:
        q = theory.firing_probability(
            record.summary["scheme"],
            pages=record.summary["pages"],
            update_probability=scenario.get("update_probability"),
            link_failure=scenario.get("link_failure", 0) * scenario.get("compensate", True),
        )
        bound = np.sqrt(theory.mean_square_bound(steps, q, scenario["damping"]))
    except InputError:  # the theory does not cover it
        return None
    late = steps >= steps[-1] / 2
    guide = np.median(errors[late] * np.sqrt(steps[late])) / np.sqrt(steps)
    axes = new_axes("steps", "L2 error")
    axes.plot(steps, bound, color=INK, gid="paper_bound")
    draw_curve(axes, steps, errors, color=L2.color, gid=L2.column)
    axes.plot(steps, guide, color=MUTED, linestyle="--", linewidth=1, gid="law")
    use_log_scale(axes, steps, "x")
    use_log_scale(axes, np.r_[bound, errors, guide])
    return axes
