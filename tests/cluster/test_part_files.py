import errno
import json
import os

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from rayrank.errors import InputError, RunError
from rayrank.files.listing import list_files
from rayrank.files.sources import is_sharded
from rayrank.runtimes.ray.loading.part_files import Draft, check_folder, find_parts
from rayrank.runtimes.ray.loading.rank_parts import sorted_part, stream_files


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.tsv", "b[1].csv", "day=1/c.tsv", "day=1/x/d.tsv", "_temporary/e.tsv", ".f.tsv"):
        path = tmp_path / "my links" / name
        path.parent.mkdir(exist_ok=True, parents=True)
        path.write_text("1 2\n")
    (tmp_path / "my links" / "empty.tsv").touch()
    return tmp_path / "my links"


def test_folders_patterns_and_uris_are_sharded_and_files_are_not(tree):
    assert all(map(is_sharded, ["my links", "my links/*.tsv", "p-[0-3].tsv", tree.as_uri()]))
    assert not any(map(is_sharded, ["my links/a.tsv", "my links/b[1].csv", "paper:9", "-", "gone"]))


def test_asking_loads_no_heavy_library(run_python):
    code = "import sys; from rayrank.runtimes.ray import loading, session; print(*sys.modules)"
    assert not {"ray", "numba", "pyarrow"} & set(run_python(code).stdout.split())


@pytest.mark.parametrize(
    ("pattern", "initials"),
    [
        ("", "abcd"),
        ("/", "abcd"),
        ("/*.tsv", "a"),
        ("/?.tsv", "a"),
        ("/**/*.tsv", "acd"),
        ("/day=*", "cd"),
        ("/*/[c-d].tsv", "c"),
        ("/a.tsv", "a"),
    ],
)
def test_patterns_pick_their_files(tree, pattern, initials):
    for base in ("my links", str(tree), tree.as_uri()):
        files, _ = list_files(base + pattern)
        assert "".join(file.path.rsplit("/")[-1][0] for file in files) == initials


@pytest.mark.parametrize("source", ["gone/*.tsv", "my links/*.parquet", "nosuchscheme://links"])
def test_a_source_without_files_is_refused_by_name(tree, source):
    with pytest.raises(InputError) as caught:
        list_files(source)
    assert str(caught.value).startswith(f"{source}: ")


def drafted(folder, ranks, groups):
    draft = Draft(check_folder(str(folder)), groups)
    for group, pages in enumerate(np.array_split(np.arange(len(ranks)), groups)):
        columns = {"rank": ranks[pages], "stopped_at": np.ma.masked_equal(pages, 0)}
        draft.write(group, sorted_part(pa.array(pages), columns))
    return draft


def write(folder, ranks, groups):
    drafted(folder, ranks, groups).publish()


def stream_ranks(folder):
    return stream_files(find_parts(str(folder)))


def read(folder):
    return pa.Table.from_batches(stream_ranks(folder))["rank"].to_pylist()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("shape", ["random", "rising", "equal"])
def test_parts_merge_highest_first_in_bounded_batches(tmp_path, shape):
    pages = 600_000
    ranks = {
        "random": np.random.default_rng(0).integers(5000, size=pages) / 5000,
        "rising": np.arange(pages) / pages,
        "equal": np.ones(pages),
    }[shape]
    folder = (tmp_path / "new" / "ranks").as_uri()
    write(folder, ranks, 3)
    batches = list(stream_ranks(folder))
    merged = pa.Table.from_batches(batches)
    order = merged["page"].cast(pa.int64()).to_numpy()
    assert max(map(len, batches)) < pages / 2
    assert np.array_equal(np.sort(order), np.arange(pages))
    assert np.array_equal(merged["rank"], ranks[order])
    assert (np.diff(ranks[order]) <= 0).all()
    assert merged["stopped_at"].null_count == 1


def test_old_parts_and_drafts_go_only_when_new_parts_are_published(tmp_path):
    write(tmp_path, np.ones(6), 3)
    drafted(tmp_path, np.full(6, 9.0), 1)
    (tmp_path / ".ranks-00000-of-00003.parquet.0123456789abcdef.tmp").touch()
    (tmp_path / ".keep").touch()
    draft = drafted(tmp_path, np.full(6, 2.0), 2)
    assert read(tmp_path) == [1] * 6
    draft.publish()
    assert read(tmp_path) == [2] * 6
    names = [".keep", "ranks-00000-of-00002.parquet", "ranks-00001-of-00002.parquet"]
    assert sorted(contents(tmp_path)) == names


def test_a_full_disk_costs_no_old_part_and_is_named(tmp_path, monkeypatch):
    write(tmp_path, np.ones(6), 2)
    before, draft = contents(tmp_path), Draft(str(tmp_path), 2)
    table = sorted_part(pa.array([1]), {"rank": np.ones(1)})
    draft.write(0, table)

    def full(_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match=r"ranks: No space left on device\. Any earlier ranks are"):
        draft.write(1, table)
    with pytest.raises(RunError, match="does not see all the new parts"):
        draft.publish()
    draft.discard()
    assert contents(tmp_path) == before


@pytest.mark.parametrize("old_groups", [2, 3])
def test_wherever_publishing_is_cut_short_one_whole_set_is_read(tmp_path, old_groups):
    write(tmp_path, np.ones(6), old_groups)
    old = sorted(tmp_path.iterdir())
    draft = drafted(tmp_path, np.full(6, 2.0), 3)
    assert read(tmp_path) == [1] * 6
    for path in old:
        path.unlink()
        assert read(tmp_path) == [2] * 6
    for path in sorted(tmp_path.iterdir()):
        path.rename(tmp_path / path.name.removeprefix(f".{draft.run}."))
        assert read(tmp_path) == [2] * 6


def test_parts_of_two_runs_are_refused_and_unmarked_ones_are_read(tmp_path):
    write(tmp_path, np.ones(6), 2)
    for group, path in enumerate(sorted(tmp_path.iterdir())):
        head = json.dumps({"format_version": 1, "group": group, "groups": 2})
        table = parquet.read_table(path).replace_schema_metadata({"rayrank": head})
        parquet.write_table(table, path)
        if group == 0:
            with pytest.raises(InputError, match="They are of different runs"):
                read(tmp_path)
    assert read(tmp_path) == [1] * 6


@pytest.mark.parametrize("name", ["thesis.txt", "ranks-00001-of-00002.parquet"])
def test_a_folder_with_other_files_is_refused_and_loses_nothing(tmp_path, name):
    write(str(tmp_path), np.ones(6), 2)
    parquet.write_table(pa.table({"mine": [1]}), tmp_path / name)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=f"it holds '{name}'"):
        check_folder(str(tmp_path))
    with pytest.raises(InputError, match="this is a file"):
        check_folder(str(tmp_path / name))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_incomplete_damaged_or_newer_set_is_never_read(tmp_path):
    write(str(tmp_path), np.ones(6), 2)
    last = tmp_path / "ranks-00001-of-00002.parquet"
    head = json.dumps({"format_version": 99, "group": 1, "groups": 2})
    parquet.write_table(parquet.read_table(last).replace_schema_metadata({"rayrank": head}), last)
    with pytest.raises(InputError, match="format version 99"):
        stream_ranks(str(tmp_path))
    last.write_bytes(last.read_bytes()[:100])
    with pytest.raises(InputError, match="damaged"):
        stream_ranks(str(tmp_path))
    last.unlink()
    with pytest.raises(InputError, match="not one whole set"):
        stream_ranks(str(tmp_path))


def test_a_group_that_cannot_see_the_folder_says_so(tmp_path):
    with pytest.raises(RunError, match="Every node must see this folder"):
        Draft(str(tmp_path / "elsewhere"), 1).write(0, pa.table({"page": ["a"]}))
