"""The short programs that answer a question from one sweep print what the docs say."""

import runpy
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.image import imread

ROOT = Path(__file__).resolve().parents[2]


def run_example(name, capsys):
    path = ROOT / "examples" / name
    assert len(path.read_text("utf-8").splitlines()) <= 15
    names = runpy.run_path(str(path))
    docs = (ROOT / "docs/experiments.md").read_text("utf-8")
    assert f"```text\n{capsys.readouterr().out}```" in docs
    return names


def test_the_mean_square_error_falls_as_the_papers_bound_and_below_it(capsys):
    matplotlib.use("agg")
    names = run_example("mean_square_error.py", capsys)
    error, bound = (line.get_xydata() for line in names["axes"].lines)
    pyplot.close(names["axes"].figure)
    assert set(names["traces"].groupby("step")["run"].nunique()) == {100}
    assert (error[:, 1] < bound[:, 1]).all()
    slope, _ = np.polyfit(*np.log(error[error[:, 0] >= 100].T), 1)
    assert -1.1 < slope < -0.9
    drawn, shown = "mean-square-error.png", ROOT / "docs/images/mean-square-error.png"
    assert imread(drawn).shape == imread(shown).shape


def test_the_top_ten_come_right_before_the_error_is_small(capsys):
    names = run_example("top_ten.py", capsys)
    for trace in names["result"].traces:
        top, error = (trace[name].to_numpy() for name in ("top_overlap", "error_l1"))
        assert error[np.flatnonzero(top < 1)[-1] + 1] > 0.01
        assert error[-1] < 1e-6
