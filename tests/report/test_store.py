import csv
import json
import os
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pytest
from pyarrow import parquet

from rayrank.errors import InputError, RunError
from rayrank.results import folder, record, store

TABLES = ("trace", "lanes", "traffic", "paths", "pages", "links")
LABELS = ["007", "=1+1", 'a,"b"']


def sample(seed, **scenario):
    """A record in which every file depends on `seed`."""
    tables = {
        name: pa.Table.from_pylist([{schema.names[0]: seed}], schema)
        for name, schema in ((name, getattr(record, name.upper())) for name in TABLES)
        if name != "pages"
    }
    ranks = [0.125, 0.5 + seed / 64, 0.375 - seed / 64]
    pages = [{"page": page, "rank": rank} for page, rank in zip(LABELS, ranks, strict=True)]
    return record.Record(
        {"seed": seed, "scheme": "push"},
        {"graph": "paper:3", "seed": seed, **scenario},
        [f"Note {seed}."],
        pages=pa.Table.from_pylist(pages, record.PAGES),
        **tables,
    )


def fields(run):
    return run.summary, run.scenario, run.notes, [getattr(run, name) for name in TABLES]


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if path.is_file()}


def rows_of(path):
    return list(csv.reader(path.read_text().splitlines()))


def test_a_run_comes_back_as_it_was(tmp_path):
    run = sample(1, tol=None, event=[{"at_ms": 5.0, "for_ms": None, "crash": 0}])
    store.store_run(tmp_path / "new" / "out", run)
    assert fields(store.load_run(tmp_path / "new" / "out")) == fields(run)
    assert store.kind_of(tmp_path / "new" / "out") == "run"
    assert store.kind_of(tmp_path / "new") is store.kind_of(tmp_path / "absent") is None


def test_ranks_are_sorted_and_safe_in_a_spreadsheet(tmp_path):
    store.store_run(tmp_path, sample(0))
    expected = [["page", "rank"], ["'=1+1", "0.5"], ['a,"b"', "0.375"], ["007", "0.125"]]
    assert rows_of(tmp_path / "ranks.csv") == expected


def test_the_scenario_file_leaves_out_what_is_not_set(tmp_path):
    store.store_run(tmp_path, sample(1, tol=None, event=[{"crash": 0, "for_ms": None}]))
    scenario = tomllib.loads((tmp_path / "scenario.toml").read_text())
    assert scenario == {"graph": "paper:3", "seed": 1, "event": [{"crash": 0}]}


def test_the_summary_is_strict_json(tmp_path):
    store.store_run(tmp_path, replace(sample(1), summary={"error_bound": float("inf")}))
    assert json.loads((tmp_path / "summary.json").read_text()) == {"error_bound": None}


def test_a_new_run_takes_the_place_of_our_files_only(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    store.store_run(tmp_path, sample(1))
    store.add_files(tmp_path, {"report.html": b"old", "extra.png": b"old"})
    (tmp_path / "extra.png").write_text("retouched")
    store.store_run(tmp_path, sample(2))
    assert fields(store.load_run(tmp_path)) == fields(sample(2))
    assert not (tmp_path / "report.html").exists()
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert (tmp_path / "extra.png").read_text() == "retouched"


@pytest.mark.parametrize("name", ["ranks.csv", "scenario.toml", "rayrank.json", "trace.parquet"])
@pytest.mark.parametrize("stored_before", [False, True])
def test_a_foreign_or_edited_file_is_never_overwritten(tmp_path, name, stored_before):
    if stored_before:
        store.store_run(tmp_path, sample(1))
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    for attempt in (store.check_out, lambda directory: store.store_run(directory, sample(2))):
        with pytest.raises(InputError, match=name):
            attempt(tmp_path)
    assert contents(tmp_path) == before


def test_a_foreign_report_is_noticed_before_the_run_and_kept_after_it(tmp_path):
    (tmp_path / "report.html").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match=r"report\.html"):
        store.check_out(tmp_path)
    store.store_run(tmp_path, sample(1))
    with pytest.raises(InputError, match=r"report\.html"):
        store.add_files(tmp_path, {"report.html": b"ours"})
    assert (tmp_path / "report.html").is_symlink()


def test_check_out_creates_nothing_and_refuses_a_file(tmp_path):
    store.check_out(tmp_path / "a" / "b")
    assert not list(tmp_path.iterdir())
    (tmp_path / "runs").touch()
    for arguments in ([tmp_path / "runs"], [tmp_path / "runs" / "b"], [tmp_path, "sweep"]):
        with pytest.raises(InputError, match="folder"):
            store.check_out(*arguments)


def test_runs_and_sweeps_do_not_replace_each_other(tmp_path):
    store.store_sweep(tmp_path, {}, [])
    store.check_out(tmp_path, "sweep")
    for attempt in (store.check_out, store.load_run):
        with pytest.raises(InputError, match="holds a sweep"):
            attempt(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "format 2.*upgrade"), ({"files": {"../x": ""}}, "not a manifest")],
)
def test_a_newer_or_damaged_manifest_is_refused(tmp_path, change, message):
    store.store_run(tmp_path, sample(1))
    path = tmp_path / folder.MANIFEST
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    for attempt in (store.load_run, store.check_out, store.kind_of):
        with pytest.raises(InputError, match=message):
            attempt(tmp_path)


def test_a_damaged_or_missing_table_is_named(tmp_path):
    store.store_run(tmp_path, sample(1))
    (tmp_path / "lanes.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"lanes\.parquet: changed or damaged"):
        store.load_run(tmp_path)
    (tmp_path / "trace.parquet").unlink()
    with pytest.raises(InputError, match=r"trace\.parquet: cannot be read"):
        store.load_run(tmp_path)


def test_a_report_cannot_join_a_later_run(tmp_path):
    store.store_run(tmp_path, sample(1))
    first = store.fingerprint(tmp_path)
    store.store_run(tmp_path, sample(2))
    with pytest.raises(InputError, match="another run"):
        store.add_files(tmp_path, {"report.html": b""}, made_from=first)


def test_a_full_disk_leaves_the_earlier_run(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    store.store_run(tmp_path, sample(1))
    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(RunError, match="No space"):
        store.store_run(tmp_path, sample(2))
    assert contents(tmp_path) == before
    assert not (tmp_path / folder.STAGING).exists()


def store_until_killed(directory, operation):
    """Die, with no clean-up, just before the given change to the file system."""
    left = iter(range(operation))

    def watch(event, arguments):
        writes = event == "open" and arguments[2] & os.O_CREAT
        changes = writes or event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir")
        if changes and next(left, None) is None:
            os._exit(9)

    sys.addaudithook(watch)
    store.store_run(directory, sample(2))


def kill_at_every_point(root):
    for operation in range(200):
        store.store_run(root / str(operation), sample(1))
        if not (child := os.fork()):
            store_until_killed(root / str(operation), operation)
            os._exit(0)
        if os.waitpid(child, 0)[1] == 0:
            return


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_kill_at_any_point_leaves_one_whole_run(tmp_path):
    # Forking is safe only in a process that has not started Ray or other threads.
    subprocess.run([sys.executable, __file__, tmp_path / "killed"], check=True)
    for seed in (1, 2, 3):
        store.store_run(tmp_path / str(seed), sample(seed))
    whole = {seed: contents(tmp_path / str(seed)) for seed in (1, 2, 3)}
    seen = []
    for directory in sorted((tmp_path / "killed").iterdir(), key=lambda path: int(path.name)):
        run = store.load_run(directory)
        seen.append(run.summary["seed"])
        assert fields(run) == fields(sample(seen[-1]))
        visible = contents(directory)
        del visible[folder.MANIFEST]
        assert visible.items() <= whole[1].items() or visible.items() <= whole[2].items()
        store.check_out(directory)
        store.store_run(directory, sample(3))
        assert contents(directory) == whole[3]
        assert not (directory / folder.STAGING).exists()
    assert seen == sorted(seen)
    assert seen.count(1) > 10 and seen.count(2) > 20


def test_writers_and_readers_at_once_see_whole_runs(tmp_path):
    def write_and_read(seed):
        store.store_run(tmp_path, sample(seed))
        return store.load_run(tmp_path)

    with ThreadPoolExecutor(4) as pool:
        for run in pool.map(write_and_read, range(16)):
            assert fields(run) == fields(sample(run.summary["seed"]))


def test_a_sweep_is_one_flat_table(tmp_path):
    scenario = {"sweep": {"max_lag": [4, "none"], "network.loss": [0, 0.5]}}
    rows = [
        {"settings": {"max_lag": 4, "network.loss": 0}, "run": "0", "messages": {"sent": 7}},
        {"settings": {"max_lag": "none", "network.loss": 0.5}, "run": "1", "error": "=cmd()"},
    ]
    store.store_sweep(tmp_path, scenario, [])
    assert store.load_sweep(tmp_path) == (scenario, [])
    store.store_run(tmp_path / "runs" / "0", sample(1))
    store.store_sweep(tmp_path, scenario, rows)
    assert store.load_sweep(tmp_path) == (scenario, rows)
    assert store.kind_of(tmp_path / "runs" / "0") == "run"
    assert tomllib.loads((tmp_path / "scenario.toml").read_text()) == scenario
    table = parquet.read_table(tmp_path / "sweep.parquet")
    assert table.to_pydict() == {
        "run": ["0", "1"],
        "settings.max_lag": ["4", "none"],
        "settings.network.loss": [0.0, 0.5],
        "error": [None, "=cmd()"],
        "messages.sent": [7, None],
    }
    assert rows_of(tmp_path / "sweep.csv") == [
        table.column_names,
        ["0", "4", "0", "", "7"],
        ["1", "none", "0.5", "'=cmd()", ""],
    ]


if __name__ == "__main__":
    kill_at_every_point(Path(sys.argv[1]))
