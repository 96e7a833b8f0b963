"""Draw what loss costs, from the table of a sweep.

rayrank sweep examples/loss.toml --out out/loss
python examples/plot_loss.py out/loss/sweep.parquet loss.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from pyarrow import parquet

LINES = {True: ("with the link layer", "#2563b0"), False: ("without it", "#d9730d")}
PANELS = (
    ("Without the link layer, loss costs accuracy", "true L1 error", "error_l1", 1),
    ("With it, loss costs time instead", "virtual time (s)", "time_ms", 1000),
)

table_path, image_path = sys.argv[1:]
table = parquet.read_table(table_path)
loss = table["settings.network.loss"].to_numpy()
reliable = table["settings.network.reliable"].to_numpy()
losses = np.unique(loss)

figure = Figure((9, 3.4), layout="constrained")
panels = figure.subplots(1, 2, gridspec_kw={"wspace": 0.07})
for axes, (title, label, column, unit) in zip(panels, PANELS, strict=True):
    values = table[column].to_numpy() / unit
    for layer, (name, color) in LINES.items():
        seeds = [values[(loss == share) & (reliable == layer)] for share in losses]
        low, median, high = np.percentile(seeds, [0, 50, 100], axis=1)
        axes.fill_between(losses, low, high, color=color, alpha=0.2, linewidth=0)
        axes.plot(losses, median, "o-", color=color, markersize=4, label=name)
    axes.set(xlabel="packets lost", ylabel=label, xticks=losses, ylim=(0, None))
    axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e3e7ed")
    axes.legend(frameon=False, loc="upper left")
figure.savefig(image_path, dpi=150)
