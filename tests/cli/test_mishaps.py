"""Plug-ins that misbehave, Ctrl-C in compiled code, and odd arguments."""

import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import rayrank
from rayrank.cli.interrupts import Interrupts
from rayrank.cli.main import cli, main
from rayrank.schemes.iteration import Power


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def run(*arguments):
    words = ["run", *arguments, "--runtime", "sim", "--steps", "5"]
    return CliRunner().invoke(cli, words, catch_exceptions=False)


def run_plug_in(monkeypatch, **members):
    monkeypatch.setitem(globals(), "Odd", type("Odd", (Power,), members))
    return run("example", "--scheme", f"{__name__}:Odd", "--json")


@pytest.mark.parametrize(
    ("member", "value", "status", "message"),
    [
        ("rate", lambda *_: 1 / 0, 1, "failed in `rate`: ZeroDivisionError"),
        ("default_lag", lambda *_: 1 / 0, 1, "failed in `default_lag`: ZeroDivisionError"),
        ("check_graph", lambda *_: 1 / 0, 1, "failed in `check_graph`: ZeroDivisionError"),
        ("advance", lambda *_: sys.exit(0), 1, "failed: SystemExit"),
        ("stopped_at", lambda _: np.ones(9), 1, "one step for each own page"),
        ("rate", lambda *_: 0, 2, "`rate` must be above 0"),
        ("default_lag", lambda *_: -1, 2, "`default_lag` must be a whole number"),
        ("default_update_probability", 0, 2, "`default_update_probability` must be above 0"),
        ("state", "values", 2, "`state` must be a tuple"),
        ("uses", None, 2, "`uses` must be a tuple"),
    ],
)
def test_a_bad_plug_in_gets_one_message(monkeypatch, member, value, status, message):
    result = run_plug_in(monkeypatch, **{member: value})
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("name", "message"), [("quits:A", "SystemExit"), ("quits.py:A", "not its file")]
)
def test_a_plug_in_that_exits_as_it_loads_is_refused(folder, name, message):
    (folder / "quits.py").write_text("raise SystemExit(0)\n")
    result = run("example", "--scheme", name)
    assert result.exit_code == 2
    assert message in result.stderr


def test_what_a_plug_in_prints_stays_out_of_the_json(monkeypatch):
    result = run_plug_in(monkeypatch, settle=lambda _: print("hello"))
    assert json.loads(result.stdout)["pages"] == 4
    assert "hello" in result.stderr


def interrupted_kernel(*_):
    """As Numba does when Ctrl-C arrives while it boxes a result."""
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt as interrupt:
        raise SystemError("returned a result with an exception set") from interrupt


def test_ctrl_c_in_compiled_code_is_still_an_interrupt():
    scheme = type("Interrupted", (Power,), {"advance": interrupted_kernel})
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), Interrupts().caught():
            interrupted_kernel()
        with pytest.raises(KeyboardInterrupt):
            rayrank.emulate("example", scheme=scheme, runtime="sim")
    finally:
        signal.signal(signal.SIGINT, usual)


STUCK = """
import signal, threading, time
from rayrank.cli import interrupts

interrupts._STOP_SECONDS, interrupts._TIDY_SECONDS = 0.05, {tidy_seconds}
signal.signal(signal.SIGINT, signal.default_int_handler)
with (caught := interrupts.Interrupts()).caught():
    caught.has_results = True
    signal.raise_signal(signal.SIGINT)
    try:
        while True:
            time.sleep(0.01)
    except KeyboardInterrupt:
        {tidying}
"""


@pytest.mark.parametrize(
    ("tidying", "tidy_seconds", "status"),
    [("exit(7)", 60, 7), ("threading.Event().wait()", 0.05, 130)],
)
def test_one_ctrl_c_ends_work_that_does_not_stop(tidying, tidy_seconds, status):
    code = STUCK.format(tidying=tidying, tidy_seconds=tidy_seconds)
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=120)
    assert done.returncode == status, done.stderr


def test_one_ctrl_c_ends_a_rank_that_is_stuck_after_its_work():
    code = """
import signal, threading
from rayrank.cli import interrupts, main, rank

def show(*_):
    try:
        signal.raise_signal(signal.SIGINT)
    finally:  # as when letting go of a cluster whose head is lost
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        threading.Event().wait()

interrupts._STOP_SECONDS = interrupts._TIDY_SECONDS = 0.05
signal.signal(signal.SIGINT, signal.default_int_handler)
rank._show = show
main.main(["rank", "example"])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=120)
    assert (done.returncode, done.stderr.splitlines()[-1]) == (130, b"Interrupted.")


def test_a_run_whose_report_does_not_fit_says_that_it_is_stored(folder, monkeypatch):
    def write_bytes(path, content, usual=Path.write_bytes):
        if path.name == "report.html":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        usual(path, content)

    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    result = run("example", "--out", "out")
    assert result.exit_code == 1
    assert "the run is stored, but report.html could not be written: No space" in result.stderr
    assert (folder / "out" / "ranks.csv").exists()


def test_a_closed_standard_output_does_not_cost_the_file(folder, monkeypatch):
    monkeypatch.setattr("rayrank.cli.startup.collect_garbage_seldom", lambda: None)
    monkeypatch.setattr(sys, "stdout", None)
    with pytest.raises(SystemExit) as ended:
        main(["rank", "example", "-o", "ranks.csv"])
    sys.stdout.close()
    assert ended.value.code == 0
    assert (folder / "ranks.csv").read_text().count("\n") == 5


def test_an_empty_name_is_not_the_working_folder(folder):
    assert run("example", "--out", "").exit_code == 2
    assert not list(folder.iterdir())


def test_rank_sends_a_scenario_to_run():
    assert "`rayrank run`" in CliRunner().invoke(cli, ["rank", "loss.toml"]).stderr


def test_a_file_wins_over_a_generator_of_its_name(folder):
    (folder / "example").write_text("a b\n")
    assert json.loads(run("example", "--json").stdout)["pages"] == 2
    assert list(rayrank.emulate("example", runtime="sim", steps=1).ranking) == ["a", "b"]


def test_consensus_refuses_values_that_would_overflow(folder):
    (folder / "start.txt").write_text("1 1e308\n2 1e308\n3 -1\n4 0\n")
    result = run("example", "--scheme", "consensus", "--start", "start.txt")
    assert result.exit_code == 2
    assert "start.txt: the values must lie within" in result.stderr


@pytest.mark.parametrize(("first", "noted"), [("Foo,Bar", True), ("Cy,Ann", False)])
def test_a_first_row_that_may_be_a_header_gets_a_note(folder, first, noted):
    (folder / "games.csv").write_text(f"{first}\nAnn,Bo\nBo,Cy\n")
    assert ("If it is a header" in run("games.csv").stderr) == noted
    if noted:
        result = run("games.csv", "--source", "Foo", "--target", "Bar", "--json")
        assert json.loads(result.stdout)["pages"] == 3
