import pytest

from rayrank import InputError
from rayrank.runtimes.ray.checkpoints import open_folder


@pytest.fixture
def folder(tmp_path):
    written = open_folder(tmp_path / "a folder", resume=False, fingerprint="one")
    written.write(0, b"state\nof group 0")
    return tmp_path / "a folder"


def test_a_checkpoint_is_read_back_and_a_missing_one_is_step_zero(folder):
    resumed = open_folder(folder, resume=True, fingerprint="one")
    assert (resumed.read(0), resumed.read(1)) == (b"state\nof group 0", None)


def test_format_version_1_opens(tmp_path):
    header = b'{"version": 1, "run": "one", "crc32": 891568578}\n'
    (tmp_path / "group-3.checkpoint").write_bytes(header + b"abc")
    assert open_folder(tmp_path, resume=True, fingerprint="one").read(3) == b"abc"


@pytest.mark.parametrize("kept", [0, 10, -1])
def test_a_half_written_checkpoint_is_never_read(folder, kept):
    path = folder / "group-0.checkpoint"
    (folder / f"group-1.checkpoint.{'0' * 32}.partial").write_bytes(path.read_bytes())
    path.write_bytes(path.read_bytes()[:kept])
    resumed = open_folder(folder, resume=True, fingerprint="one")
    assert (resumed.read(0), resumed.read(1)) == (None, None)


def test_a_checkpoint_of_another_run_is_refused_and_kept(folder):
    with pytest.raises(InputError, match=r"group-0\.checkpoint: this checkpoint is of another"):
        open_folder(folder, resume=True, fingerprint="two")
    assert (folder / "group-0.checkpoint").exists()


def test_a_newer_format_is_refused(folder):
    (folder / "group-0.checkpoint").write_text('{"version": 2}\n')
    with pytest.raises(InputError, match="newer rayrank"):
        open_folder(folder, resume=True, fingerprint="one")


def test_a_new_run_removes_only_checkpoints(folder):
    (folder / "notes.txt").write_text("mine")
    assert open_folder(folder, resume=False, fingerprint="two").read(0) is None
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]


def test_a_folder_that_cannot_be_made_is_refused(folder):
    with pytest.raises(InputError, match="checkpoint: cannot use"):
        open_folder(folder / "group-0.checkpoint" / "below", resume=False, fingerprint="one")
