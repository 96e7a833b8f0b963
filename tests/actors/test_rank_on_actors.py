"""What only real actors can show about `rank`.

`format-1/` is the checkpoint folder of the first release's `rank paper:60 --runtime ray --groups 3
--tol 1e-5`. Never regenerate it.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from rayrank import pagerank
from rayrank.cli.main import cli
from rayrank.machine import cores
from rayrank.rank import on_ray

pytestmark = [pytest.mark.ray, pytest.mark.usefixtures("shared_ray")]


def rayrank(*arguments):
    result = CliRunner().invoke(cli, [*map(str, arguments), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def test_a_folder_of_the_first_release_resumes_with_its_own_number_of_groups(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "state")
    flags = ("--runtime", "ray", "--tol", 1e-12, "--checkpoint", folder, "--resume")
    resumed = rayrank("rank", "paper:60", *flags)
    assert resumed["groups"] == 3
    assert resumed["resumed_at"] > 0
    true = pagerank("paper:60", tol=1e-13)
    ranks = {row["page"]: row["rank"] for row in resumed["ranks"]}
    error = sum(abs(ranks[str(page)] - rank) for page, rank in true.to_dict().items())
    assert error - true.error_bound <= resumed["error_bound"] <= 1e-12


@pytest.mark.skipif(cores() < 2, reason="threads need cores")
def test_a_group_uses_several_threads(tmp_path, monkeypatch):
    class Counting(on_ray.GaussSeidel):
        def advance(self, first_step, steps):
            import threading

            super().advance(first_step, steps)
            if any(thread.name.startswith("rayrank-solver") for thread in threading.enumerate()):
                (tmp_path / "a second thread has worked").touch()

    monkeypatch.setattr(on_ray, "GaussSeidel", Counting)
    ranking, true = pagerank("web:16", runtime="ray", groups=1), pagerank("web:16", tol=1e-12)
    assert np.abs(ranking.scores - true.scores).sum() - true.error_bound <= ranking.error_bound
    assert (tmp_path / "a second thread has worked").exists()
