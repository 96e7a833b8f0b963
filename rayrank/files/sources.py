"""Telling a graph in many files from one in a single file. Importing this module is cheap."""

import os
import re
from typing import Any

from rayrank.errors import InputError
from rayrank.uris import is_uri, without_secrets

WILDCARD = re.compile(r"[*?]|\[[^/]+\]")


def is_sharded(source: str) -> bool:
    """Whether `source` is a folder, a pattern or a URI. A file named like a pattern is a file."""
    if is_uri(source) or os.path.isdir(source):  # noqa: PTH112 (it never raises)
        return True
    return bool(WILDCARD.search(source)) and not os.path.lexists(source)


def in_many_files(graph: Any, runtime: str | None) -> bool:
    """Whether `graph` names a folder, a pattern or a URI, which only Ray's workers read."""
    if not (isinstance(graph, str | os.PathLike) and is_sharded(os.fspath(graph))):
        return False
    if runtime not in (None, "ray"):
        name = without_secrets(graph)
        raise InputError(f"{name}: a folder, a pattern or a URI is read by the ray runtime")
    return True
