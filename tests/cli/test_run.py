import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from click.testing import CliRunner

from rayrank.cli.main import cli

COMMAND = [sys.executable, "-m", "rayrank"]
FIELDS = {
    *("pages", "links", "converged", "error_bound", "ranks", "scheme", "runtime", "groups", "seed"),
    *("steps", "stop_reason", "error_l1", "error_linf", "sum", "stopped_pages", "restarts"),
    *("messages", "wall_seconds", "values", "cross_share"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "web.txt").write_text("a b\na c\nb c\nc a\nc d\n")
    return tmp_path


def run(*arguments, command="run"):
    words = [command, *map(str, arguments), "--runtime", "sim"]
    return CliRunner().invoke(cli, words, catch_exceptions=False)


def run_json(*arguments, status=0, **options):
    result = run(*arguments, "--json", **options)
    assert result.exit_code == status, result.stderr
    return json.loads(result.stdout)


def test_the_json_has_every_field_and_repeats():
    first, second = (run_json("web.txt", "--delta", 0.05, "--window", 50) for _ in range(2))
    assert first.keys() >= FIELDS
    assert first["messages"].keys() == {
        "sent",
        "delivered",
        "lost",
        "duplicated",
        "resent",
        "bytes",
    }
    ranks = [row["rank"] for row in first["ranks"]]
    assert ranks == sorted(ranks, reverse=True)
    assert sum(ranks) == pytest.approx(1, abs=1e-12)
    assert (first["stop_reason"], first["stopped_pages"]) == ("all_stopped", 4)
    assert first["steps"] == max(row["stopped_at"] for row in first["ranks"])
    assert {**first, "wall_seconds": 0} == {**second, "wall_seconds": 0}


def test_a_table_goes_to_standard_output_and_the_summary_to_standard_error():
    result = run("web.txt", "--scheme", "power", "--top", 2)
    header, first, _ = result.stdout.splitlines()
    assert header.split() == ["#", "rank", "true", "rank", "page"]
    assert first.endswith("  c")
    assert "4 pages, 5 links" in result.stderr
    assert "converged to 1e-09" in result.stderr


def test_a_flag_overrides_the_scenario_key_by_key(folder):
    (folder / "s.toml").write_text(
        'graph = "web.txt"\nseed = 4\nsteps = 90\n[termination]\ndelta = 0.9\nwindow = 500\n'
    )
    assert run_json("s.toml")["stopped_pages"] == 0
    overridden = run_json("s.toml", "--window", 2, "--seed", 0)
    assert (overridden["stopped_pages"], overridden["seed"]) == (4, 0)


def test_a_missed_tolerance_exits_3_and_still_gives_results(folder):
    summary = run_json("web.txt", "--tol", 1e-9, "--steps", 50, "--out", "out", status=3)
    assert (summary["converged"], summary["stop_reason"]) == (False, "steps")
    assert (folder / "out" / "report.html").is_file()


def test_steps_alone_means_that_many_steps():
    few, many = (run_json("web.txt", "--scheme", "power", "--steps", steps) for steps in (3, 300))
    assert (few["steps"], few["converged"]) == (3, False)
    assert (many["steps"], many["converged"]) == (300, True)


def test_consensus_reports_a_spread_and_no_ranks(folder):
    (folder / "values.txt").write_text("1 -4\n2 0\n3 2.5\n4 10\n")
    summary = run_json("example", "--scheme", "consensus", "--start", "values.txt")
    values = [row["value"] for row in summary["final_values"]]
    assert "ranks" not in summary
    assert max(values) - min(values) == summary["spread"] <= 1e-9
    assert -4 < values[0] < 10


@pytest.mark.parametrize("scheme", ["simultaneous", "single", "async", "residual"])
def test_only_dangling_pages_and_one_page_work(folder, scheme):
    (folder / "alone.txt").write_text("a a\n")
    (folder / "weightless.txt").write_text("a b 0\n")
    assert run_json("alone.txt", "--scheme", scheme)["ranks"][0]["rank"] == 1
    ranks = [row["rank"] for row in run_json("weightless.txt", "--scheme", scheme)["ranks"]]
    assert ranks == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.txt"], "absent.txt"),
        (["absent.toml"], "absent.toml"),
        (["web.txt", "--scheme", "nope"], "unknown scheme 'nope'"),
        (["web.txt", "--scheme", "nope:Class"], "cannot be loaded"),
        (["web.txt", "--groups", 9], "9 groups are more than the graph's 4 pages"),
        (["web.txt", "--update-probability", 1.5], "--update-probability: must be"),
        (["web.txt", "--delta", "nan"], "--delta: must be"),
        (["web.txt", "--max-lag", "soon"], "--max-lag"),
        (["web.txt", "--steps", 0], "--steps: must be"),
        (["web.txt", "--out", "web.txt"], "web.txt"),
        (["web.txt", "--resume"], "--checkpoint"),
        (["web.txt", "--checkpoint", "kept"], "for runs on Ray"),
        (["web.txt", "--personalize", "web.txt"], "web.txt"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(arguments, message):
    result = run(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.splitlines()[-1].startswith("Error:")
    assert "Traceback" not in result.stderr
    assert message in result.stderr.partition("Error:")[2]


def without_ray_settings():
    return {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}


@pytest.mark.ray
def test_the_demo_repeats_the_papers_experiment_on_actors(folder):
    done = subprocess.run(
        [*COMMAND, "demo", "--json", "--out", "demo"],
        capture_output=True,
        text=True,
        env=without_ray_settings(),
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert (summary["runtime"], summary["pages"]) == ("ray", 1000)
    assert summary["error_l1"] <= 0.03
    assert 0.96 <= summary["sum"] <= 1.02
    assert summary["stopped_pages"] >= 980
    assert len(list((folder / "demo").glob("*.png"))) == 3
    assert summary["ranks"] == run_json(command="demo")["ranks"]
    assert not any(noise in done.stderr for noise in ("INFO", "WARNING", "pid="))


@pytest.mark.ray
def test_ctrl_c_prints_what_was_reached_and_leaves_no_process(folder):
    endless = ["run", "paper:100", "--steps", "1000000000", "--json", "--checkpoint", "kept"]
    with subprocess.Popen(
        [*COMMAND, *endless],
        stdout=subprocess.PIPE,
        env=without_ray_settings(),
        start_new_session=True,
    ) as command:
        try:
            deadline = time.monotonic() + 180
            while not list(folder.glob("kept/*.checkpoint")):
                assert command.poll() is None and time.monotonic() < deadline
                time.sleep(0.1)
            time.sleep(1)  # for the driver to hear of the first steps
            started = psutil.Process(command.pid).children(recursive=True)
            os.killpg(command.pid, signal.SIGINT)  # as a terminal does
            output, _ = command.communicate(timeout=120)
        finally:
            command.kill()
    summary = json.loads(output)
    assert (command.returncode, summary["stop_reason"]) == (130, "interrupted")
    assert summary["steps"] > 0
    assert summary["error_l1"] <= summary["error_bound"]
    _, alive = psutil.wait_procs(started, timeout=5)
    assert len(started) > 3
    assert [process for process in alive if process.status() != psutil.STATUS_ZOMBIE] == []
