"""Writing one file so that a reader sees either its old content or all of the new."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` if the block ends without an exception.

    A symbolic link is followed, and an existing file keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    if target.is_fifo() or target.is_char_device():
        # Renaming would put a plain file in the place of the pipe or device.
        with target.open("wb") as stream:
            yield stream
        return
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def cause(error: OSError) -> str:
    """Why a write failed, in the system's own few words where it has any."""
    return os.strerror(error.errno) if error.errno else str(error)
