import os
import runpy
import secrets
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

CLUSTERS = Path(__file__).resolve().parents[2] / "clusters"


@pytest.fixture(scope="session")
def clusters():
    return CLUSTERS


@pytest.fixture(scope="module")
def cluster():
    """Three nodes of one CPU each: see `LocalCluster` for `environment`, `kill_node` and more.

    Drivers run in processes of their own, since this one may be attached to `shared_ray`.
    """
    local_cluster = runpy.run_path(str(CLUSTERS / "local_cluster.py"))["LocalCluster"]
    nodes = local_cluster(Path(f"/tmp/rayrank-{secrets.token_hex(4)}"))
    nodes.start(3)
    yield nodes
    nodes.stop()


@pytest.fixture
def run_python(tmp_path):
    """Run code in a new process that knows of no Ray but the one in `environment`."""

    def run(code, environment=None):
        clean = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
        done = subprocess.run(
            [sys.executable, "-c", textwrap.dedent(code)],
            env={**clean, "HOME": str(tmp_path), **(environment or {})},
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=240,
        )
        assert done.returncode == 0, done.stderr
        return done

    return run
