import csv
import io
import json
import os

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from rayrank import InputError
from rayrank.atomic import atomic_write
from rayrank.files.rank_files import EXTENSIONS, guard_formulas, write_json, write_ranks
from rayrank.graph.labels import Labels
from rayrank.inputs.vectors import signed_values

FORMULAS = ["=1+1", "'=1+1", "+a", "-2+3", "@SUM(A1)", " =1", "\t1", "-", "＝1"]
PLAIN = ["-5", "+1.5e3", "007", "7", "NA", "page", "#x", "%41", "'tis", "a=b", "é😀", "a b"]
AWKWARD = ["a,b", "a;b", 'say "x"', "a\tb", "a\nb", "a\\nb", " a", "a ", "\\", "\x1b\x9b\x7f", ""]
PAGES = FORMULAS + PLAIN + AWKWARD
RANKS = np.random.default_rng(1).random(len(PAGES)) ** 40
TABLE = pa.table({"page": PAGES, "rank": RANKS})


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("extension", EXTENSIONS)
def test_every_label_and_every_bit_comes_back(tmp_path, extension, exact):
    path = tmp_path / f"ranks{extension}"
    table = TABLE.append_column("stopped_at", pa.array([None, 5] * (len(PAGES) // 2)))
    write_ranks(path, {"pages": len(PAGES)}, table.to_batches(7), exact_labels=exact)
    values = signed_values(path, Labels(pa.array(PAGES[::-1])), "start")
    assert values.tolist() == RANKS[::-1].tolist()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize(
    "label", ["a\0b", "\0" * 99, "a\r\nb", "a\rb", "\r\n", "\ufeffa", "\xa0a"], ids=range(7)
)
def test_a_label_that_plain_text_does_not_hold_comes_back(tmp_path, extension, label):
    pages, ranks = [label, *PAGES], [0.5, *RANKS]
    write_ranks(tmp_path / f"r{extension}", {}, [pa.record_batch({"page": pages, "rank": ranks})])
    values = signed_values(tmp_path / f"r{extension}", Labels(pa.array(pages)), "start")
    assert values.tolist() == ranks


@pytest.mark.parametrize(("name", "separator"), [("ranks.csv", ","), ("RANKS.TSV", "\t")])
def test_only_formulas_are_guarded(tmp_path, name, separator):
    assert write_ranks(tmp_path / name, {}, TABLE.to_batches(5)) == len(FORMULAS)
    with (tmp_path / name).open(newline="", encoding="utf-8") as stream:
        pages = [row["page"] for row in csv.DictReader(stream, delimiter=separator)]
    assert pages == [f"'{label}" for label in FORMULAS] + PLAIN + AWKWARD


def test_the_guard_passes_nulls():
    cells, count = guard_formulas(pa.array([None, "=a", "-1"]))
    assert (cells.to_pylist(), count) == ([None, "'=a", "-1"], 1)


def test_json_is_strict_and_holds_no_control_character():
    stream = io.StringIO()
    write_json(stream, {"bound": np.inf, "steps": np.int64(3)}, TABLE.to_batches(4))
    assert json.loads(stream.getvalue()) == {"bound": None, "steps": 3, "ranks": TABLE.to_pylist()}
    assert not set("\x1b\x9b\x7f\r\t") & set(stream.getvalue())


def test_json_has_text_pages_nulls_and_no_trouble_with_empty_batches():
    batch = pa.record_batch({"page": [1, 2], "rank": [1.0, np.nan], "stopped_at": [None, 4]})
    for batches, rows in [
        ([], []),
        (
            [batch.slice(0, 0), batch],
            [
                {"page": "1", "rank": 1, "stopped_at": None},
                {"page": "2", "rank": None, "stopped_at": 4},
            ],
        ),
    ]:
        stream = io.BytesIO()
        write_json(stream, {}, batches, key="values")
        assert json.loads(stream.getvalue()) == {"values": rows}


def test_files_carry_their_version_and_a_later_one_is_refused(tmp_path):
    write_ranks(tmp_path / "r.parquet", {"pages": 1}, TABLE.to_batches())
    head = json.loads(parquet.read_schema(tmp_path / "r.parquet").metadata[b"rayrank"])
    assert head == {"format_version": 1, "pages": 1}
    for name in ("r.json", "r.parquet"):
        write_ranks(tmp_path / name, {"format_version": 2}, TABLE.to_batches())
        with pytest.raises(InputError, match="format version 2"):
            signed_values(tmp_path / name, Labels(PAGES), "start")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("r.json", '{"ranks": [\n{"page"', "line 2"),
        ("r.json", "[1, 2]", "expected a list"),
        ("r.json", "7", "expected a list"),
        ("r.json", '[{"page": "a", "rank": null}]', "entry 1"),
        ("r.json", "[" * 100_000, "not valid JSON"),
        ("r.parquet", "page,rank\n", "not a Parquet file"),
        ("r.csv", "page,rank\na,1\n\0\0\0\0", "line 3: holds a NUL byte"),
        ("r.csv", "page,rank\na,1\nb,oops\n", "line 3"),
        ("r.csv", "page,rank\na,1\nz,2\n", "line 3: page 'z' is not in the graph"),
    ],
    ids=range(9),
)
def test_a_broken_file_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        signed_values(tmp_path / name, Labels(["a", "b"]), "start")


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_a_failed_write_leaves_the_old_file(tmp_path, extension):
    def batches():
        yield from TABLE.to_batches()
        raise KeyboardInterrupt

    path = tmp_path / f"ranks{extension}"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_ranks(path, {}, batches())
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links and modes")
def test_a_link_is_followed_and_permissions_are_kept(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    with atomic_write(link) as stream:
        stream.write(b"new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)
