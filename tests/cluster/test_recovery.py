"""The `rayrank` command on three nodes, with real kills. See sabotage.py for the moments."""

import json
import os
import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy import sparse

from rayrank import emulate
from rayrank.graph.generators import generate

pytestmark = pytest.mark.ray

SABOTAGE = Path(__file__).with_name("sabotage.py")
LOCK_STEP = ("--groups", 3, "--max-lag", 4, "--steps", 600, "--update-probability", 0.1)


class Links(NamedTuple):
    path: Path
    ranks: np.ndarray  # by a plain power method


class Ended(NamedTuple):
    status: int
    result: dict | None
    stderr: str
    actors_killed: int
    hosts: set[int]  # the nodes on which a group's process was seen


def in_parts(folder, sources, targets, parts):
    table = pa.table({"source": sources, "target": targets})
    for part, rows in enumerate(np.array_split(np.arange(len(table)), parts)):
        parquet.write_table(table.take(rows), folder / f"part-{part}.parquet")
    pages = max(sources.max(), targets.max()) + 1
    shares = 0.85 / np.bincount(sources)[sources]
    matrix = sparse.csr_array((shares, (targets, sources)), shape=(pages, pages))
    ranks = np.full(pages, 1 / pages)
    for _ in range(200):
        ranks = matrix @ ranks
        ranks += (1 - ranks.sum()) / pages
    return Links(folder, ranks)


@pytest.fixture(scope="module")
def crawl(tmp_path_factory):
    graph = generate("web:16")
    ends = [np.repeat(np.arange(graph.pages), np.diff(graph.offsets)), graph.targets]
    _, pages = np.unique(ends, return_inverse=True)  # a page with no link is in no file
    return in_parts(tmp_path_factory.mktemp("crawl"), *pages.reshape(2, -1), 8)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Large enough that Ray keeps its shards and its ranks on the nodes, not in the driver."""
    sources = np.repeat(np.arange(60_000), 3)
    targets = (sources + np.random.default_rng(0).zipf(1.3, len(sources))) % 60_000
    return in_parts(tmp_path_factory.mktemp("small"), sources, targets, 3)


@pytest.fixture(scope="module")
def one_file(small, tmp_path_factory):
    path = tmp_path_factory.mktemp("file") / "links.parquet"
    parquet.write_table(parquet.read_table(small.path), path)
    return Links(path, small.ranks)


def actors(cluster):
    """The node and the class of each actor, as `ps` shows it."""
    found = []
    for node in cluster.live_nodes():
        for process in cluster.processes(node):
            with suppress(psutil.Error):
                if name := re.match(r"ray::(Group|Coordinator)", "".join(process.cmdline())):
                    found.append((node, name[1]))
    return found


@pytest.fixture(scope="module")
def rayrank(cluster, tmp_path_factory):
    """Run the command on three live nodes, and check that it leaves no actor."""
    home = tmp_path_factory.mktemp("home")
    clean = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}

    def run(*arguments, kills=None):
        while len(cluster.live_nodes()) < 3:
            cluster.add_node()
        program = [SABOTAGE, cluster.folder, kills] if kills else ["-m", "rayrank"]
        command = list(map(str, [sys.executable, *program, *arguments, "--json"]))
        environment, hosts = {**clean, **cluster.environment}, set()
        with (home / "out").open("w") as out, (home / "err").open("w") as err:
            driver = subprocess.Popen(command, env=environment, cwd=home, stdout=out, stderr=err)
        try:
            deadline = time.monotonic() + 300
            while driver.poll() is None:
                assert time.monotonic() < deadline, (home / "err").read_text()
                if not kills:
                    hosts |= {node for node, kind in actors(cluster) if kind == "Group"}
                time.sleep(0.2)
        finally:
            driver.kill()
        while left := actors(cluster):
            assert time.monotonic() < deadline, left
            time.sleep(0.1)
        stdout, stderr = (home / "out").read_text(), (home / "err").read_text()
        blows = re.findall(r"^sabotage: (\w+) (\w+) (\d+)$", stderr, re.MULTILINE)
        assert ",".join(f"{at}:{victim}" for at, victim, _ in blows) == (kills or ""), stderr
        assert "Traceback" not in stderr, stderr
        killed = sum(int(count) for *_, count in blows)
        return Ended(driver.returncode, json.loads(stdout or "null"), stderr, killed, hosts)

    return run


def by_page(rows):
    ranks = np.full(len(rows), np.nan)
    ranks[[int(row["page"]) for row in rows]] = [row["rank"] for row in rows]
    return ranks


def assert_ranked(ended, links):
    assert ended.status == 0, ended.stderr
    error = np.abs(by_page(ended.result["ranks"]) - links.ranks).sum()
    assert error - 1e-12 <= ended.result["error_bound"] <= 1e-9  # the reference is rounded too
    assert ended.result["restarts"] == ended.actors_killed


def assert_as_in_sim(ended):
    assert ended.status == 0, ended.stderr
    keys = {"groups": 3, "max_lag": 4, "steps": 600, "update_probability": 0.1}
    expected = emulate("paper:200", runtime="sim", **keys).ranking.to_dict()
    ranks = {row["page"]: row["rank"] for row in ended.result["ranks"]}
    assert ranks == pytest.approx({str(page): r for page, r in expected.items()}, abs=1e-12, rel=0)
    assert ended.result["restarts"] == ended.actors_killed


@pytest.fixture(scope="module")
def undisturbed(rayrank, crawl):
    return rayrank("rank", crawl.path)


def test_a_crawl_is_ranked_with_groups_on_every_node(undisturbed, crawl):
    assert_ranked(undisturbed, crawl)
    assert len(undisturbed.hosts) == undisturbed.result["nodes"] == 3
    assert "Starting 3 groups on 3 nodes." in undisturbed.stderr


def test_resume_carries_rank_over_a_killed_driver(rayrank, crawl, undisturbed, tmp_path):
    command = ("rank", crawl.path, "--checkpoint", tmp_path)
    assert rayrank(*command, kills="saved:SIGKILL").status == -9
    half = (tmp_path / "group-0.checkpoint").read_bytes()[:10_000]
    (tmp_path / f"group-0.checkpoint.{'0' * 32}.partial").write_bytes(half)
    resumed = rayrank(*command, "--resume")
    assert_ranked(resumed, crawl)
    assert resumed.result["resumed_at"] >= 30
    assert resumed.result["steps"] < undisturbed.result["steps"]


def test_resume_repeats_a_run_exactly_and_refuses_a_damaged_folder(rayrank, tmp_path):
    command = ("run", "paper:200", *LOCK_STEP, "--checkpoint", tmp_path)
    terminated = rayrank(*command, kills="saved:SIGTERM")
    assert (terminated.status, terminated.result) == (143, None)

    path = tmp_path / "group-1.checkpoint"
    whole = path.read_bytes()
    path.write_bytes(whole[:-100])
    refused = rayrank(*command, "--resume")
    assert refused.status == 2
    assert f"{path}: this checkpoint is damaged" in refused.stderr

    path.write_bytes(whole)
    ungrouped = [*command[:2], *command[4:]]  # the checkpoints tell the number of groups
    resumed = rayrank(*ungrouped, "--resume", kills="working:group")
    assert_as_in_sim(resumed)
    assert resumed.result["resumed_at"] >= 30


def test_after_ctrl_c_a_checkpoint_serves_its_own_graph_only(rayrank, one_file, tmp_path):
    command = ("rank", one_file.path, "--runtime", "ray", "--checkpoint", tmp_path)
    assert rayrank(*command, kills="saved:SIGINT").status == 130

    kept = {path: path.read_bytes() for path in tmp_path.glob("*.checkpoint")}
    foreign = rayrank(*command, "--resume", "--undirected")
    assert foreign.status == 2
    assert "this checkpoint is of another graph" in foreign.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == kept

    (tmp_path / "group-2.checkpoint").write_bytes(kept[tmp_path / "group-2.checkpoint"][:5000])
    assert_ranked(rayrank(*command, "--resume"), one_file)


def test_a_crawl_outlives_a_group_the_coordinator_and_a_node(rayrank, crawl):
    ended = rayrank("rank", crawl.path, kills="working:group,working:coordinator,saved:node")
    assert_ranked(ended, crawl)
    assert ended.result["restarts"] >= 3
    assert ended.result["nodes"] == 2, ended.stderr


def test_parts_are_whole_after_kills_in_loading_and_in_the_hand_over(rayrank, small, tmp_path):
    kills = "loading:node,starting:group,ending:group"
    ended = rayrank("rank", small.path, "-o", tmp_path.as_uri(), kills=kills)
    assert_ranked(ended, small)
    assert len(list(tmp_path.iterdir())) == 3
    written = by_page(parquet.read_table(tmp_path).to_pylist())
    assert np.array_equal(written, by_page(ended.result["ranks"]))


def test_ranks_on_the_cluster_outlive_a_node_in_the_hand_over_and_one_after(rayrank, small):
    kills = "loading:worker,ending:node,reading:node"
    assert_ranked(rayrank("rank", small.path, kills=kills), small)


def test_a_graph_in_one_file_outlives_kills(rayrank, one_file):
    kills = "starting:coordinator,saved:group,ending:node"
    assert_ranked(rayrank("rank", one_file.path, "--runtime", "ray", kills=kills), one_file)


def test_kills_do_not_change_the_ranks_of_a_run(rayrank):
    kills = "working:coordinator,saved:node,ending:group"
    assert_as_in_sim(rayrank("run", "paper:200", *LOCK_STEP, kills=kills))


@pytest.mark.parametrize("moment", ["loading", "loaded"])
def test_two_nodes_that_cannot_reach_each_other_are_named_and_one_is_left_out(
    rayrank, cluster, crawl, moment
):
    ended = rayrank("rank", crawl.path, "--groups", 3, kills=f"{moment}:split")
    assert_ranked(ended._replace(actors_killed=ended.result["restarts"]), crawl)
    assert ended.result["nodes"] == 2, ended.stderr
    [said] = re.findall(r"^Nodes .* cannot reach each other\. Going on", ended.stderr, re.M)
    assert all(cluster.node_id(node)[:8] in said for node in cluster.live_nodes()[1:])
