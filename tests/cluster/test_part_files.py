import json

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from rayrank.errors import InputError, RunError
from rayrank.files.listing import list_files
from rayrank.files.sources import is_sharded
from rayrank.runtimes.ray.loading.rank_parts import (
    check_folder,
    prepare_folder,
    stream_ranks,
    write_part,
)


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


def write(folder, ranks, groups):
    for group, pages in enumerate(np.array_split(np.arange(len(ranks)), groups)):
        columns = {"rank": ranks[pages], "stopped_at": np.ma.masked_equal(pages, 0)}
        write_part(folder, group, groups, pa.array(pages), columns)


@pytest.mark.parametrize("shape", ["random", "rising", "equal"])
def test_parts_merge_highest_first_in_bounded_batches(tmp_path, shape):
    pages = 600_000
    ranks = {
        "random": np.random.default_rng(0).integers(5000, size=pages) / 5000,
        "rising": np.arange(pages) / pages,
        "equal": np.ones(pages),
    }[shape]
    folder = (tmp_path / "new" / "ranks").as_uri()
    write(prepare_folder(folder), ranks, 3)
    batches = list(stream_ranks(folder))
    merged = pa.Table.from_batches(batches)
    order = merged["page"].cast(pa.int64()).to_numpy()
    assert max(map(len, batches)) < pages / 2
    assert np.array_equal(np.sort(order), np.arange(pages))
    assert np.array_equal(merged["rank"], ranks[order])
    assert (np.diff(ranks[order]) <= 0).all()
    assert merged["stopped_at"].null_count == 1


def test_stale_parts_are_cleared_only_by_preparing(tmp_path):
    write(str(tmp_path), np.ones(6), 3)
    (tmp_path / ".ranks-00000-of-00003.parquet.0123456789abcdef.tmp").touch()
    (tmp_path / ".keep").touch()
    check_folder(str(tmp_path))
    assert len(list(tmp_path.iterdir())) == 5
    prepare_folder(str(tmp_path))
    assert [path.name for path in tmp_path.iterdir()] == [".keep"]


@pytest.mark.parametrize("name", ["thesis.txt", "ranks-00001-of-00002.parquet"])
def test_a_folder_with_other_files_is_refused_and_loses_nothing(tmp_path, name):
    write(str(tmp_path), np.ones(6), 2)
    parquet.write_table(pa.table({"mine": [1]}), tmp_path / name)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=f"it holds '{name}'"):
        prepare_folder(str(tmp_path))
    with pytest.raises(InputError, match="this is a file"):
        prepare_folder(str(tmp_path / name))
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
        write(str(tmp_path / "elsewhere"), np.ones(2), 1)
