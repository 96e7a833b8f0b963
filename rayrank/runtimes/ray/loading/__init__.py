"""Graphs in many files, loaded by Ray tasks so that no process holds the whole.

Importing this package is cheap: Ray, Arrow and Numba come with the first use of `load_sharded`.
"""

import os
import re
from typing import TYPE_CHECKING, Any

from rayrank.errors import InputError
from rayrank.uris import is_uri, without_secrets

if TYPE_CHECKING:
    from rayrank.runtimes.ray.loading.load import ShardedGraph, load_sharded

__all__ = ["ShardedGraph", "in_many_files", "is_sharded", "load_sharded"]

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


def __getattr__(name: str) -> Any:
    if name in ("ShardedGraph", "load_sharded"):
        from rayrank.runtimes.ray.loading import load

        return getattr(load, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
