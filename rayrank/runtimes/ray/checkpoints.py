"""Checkpoints outside the actors that made them: in Ray's object store, or in a folder."""

import json
import os
import re
import uuid
import zlib
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import ray
from pyarrow import fs
from ray.exceptions import GetTimeoutError, ObjectLostError

from rayrank.errors import InputError

FORMAT_VERSION = 1
_OURS = re.compile(r"group-(\d+)\.checkpoint(\.[0-9a-f]{32}\.partial)?")
_HEADER_BYTES_MAX = 1024
_FETCH_SECONDS = 60.0

#: One checkpoint: its bytes, or references to it on different nodes.
Copies = bytes | list[ray.ObjectRef]


def fetch_copy(copies: Copies) -> bytes | None:
    """The checkpoint, from whichever node answers first. None if every copy is lost."""
    if isinstance(copies, bytes):
        return copies
    while copies:
        ready, copies = ray.wait(copies, timeout=_FETCH_SECONDS)
        if not ready:
            break
        try:
            return ray.get(ready[0], timeout=_FETCH_SECONDS)
        except (ObjectLostError, GetTimeoutError):
            continue
    return None


@dataclass(frozen=True)
class CheckpointFolder:
    """One file for each group: a line of JSON, then the state.

    A file is written under another name and then renamed, and carries a checksum. Any mix of the
    groups' latest files is a consistent state, because a sender keeps every batch until the
    receiver has checkpointed it.
    """

    uri: str
    fingerprint: str  # of the graph and of every setting that the state depends on

    def prepare(self, resume: bool) -> None:
        """Make the folder. Check its checkpoints if they are to be resumed, else remove them."""
        try:
            system, folder = self._open()
            system.create_dir(folder)
            for found in system.get_file_info(fs.FileSelector(folder)):
                name = _OURS.fullmatch(found.base_name)
                if name and resume and not name[2]:
                    with system.open_input_stream(found.path, compression=None) as stream:
                        self._check(stream.read(_HEADER_BYTES_MAX).partition(b"\n")[0], found.path)
                elif name:
                    system.delete_file(found.path)
            probe = f"{folder}/group-0.checkpoint.{uuid.uuid4().hex}.partial"
            system.open_output_stream(probe).close()
            system.delete_file(probe)
        except (OSError, pa.ArrowInvalid) as error:
            raise InputError(f"checkpoint: cannot use {self.uri}: {error}") from None

    def write(self, group: int, state: bytes) -> None:
        system, folder = self._open()
        path = f"{folder}/group-{group}.checkpoint"
        partial = f"{path}.{uuid.uuid4().hex}.partial"
        header = {"version": FORMAT_VERSION, "run": self.fingerprint, "crc32": zlib.crc32(state)}
        system.create_dir(folder)
        with system.open_output_stream(partial, compression=None) as stream:
            stream.write(json.dumps(header).encode() + b"\n")
            stream.write(state)
        system.move(partial, path)

    def read(self, group: int) -> bytes | None:
        """The group's state; None if it has no file, or only a damaged one."""
        system, folder = self._open()
        path = f"{folder}/group-{group}.checkpoint"
        try:
            with system.open_input_stream(path, compression=None) as stream:
                line, _, state = stream.read().partition(b"\n")
        except FileNotFoundError:
            return None
        return state if self._check(line, path) == zlib.crc32(state) else None

    def _check(self, line: bytes, path: str) -> int | None:
        """The checksum in a header, or None if it is no header."""
        try:
            header = json.loads(line)
            if header["version"] > FORMAT_VERSION:
                raise InputError(f"{path}: written by a newer rayrank; upgrade to resume from it")
            if header["run"] != self.fingerprint:
                raise InputError(
                    f"{path}: this checkpoint is of another graph, or of other settings or groups. "
                    f"Repeat the first command's, or leave out --resume to start again."
                )
            return header["crc32"]
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            return None

    def _open(self) -> tuple[fs.FileSystem, str]:
        return fs.FileSystem.from_uri(self.uri)


def open_folder(where: str | os.PathLike[str], resume: bool, fingerprint: str) -> CheckpointFolder:
    """The prepared folder at a path or a URI."""
    uri = str(where) if "://" in str(where) else Path(where).absolute().as_uri()
    folder = CheckpointFolder(uri, fingerprint)
    folder.prepare(resume)
    return folder
