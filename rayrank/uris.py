"""Telling URIs from paths, and keeping their credentials out of what is shown or stored."""

import re
from typing import Any

from rayrank.errors import InputError

_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
QUERY = re.compile(r"\?\w+=.*$")
_PASSWORD = re.compile(r"(?<=://)[^/@:]*:[^@]*@")

READ_BY_WORKERS = "only Ray's workers read a URI, for a graph in many files"


def is_uri(name: object) -> bool:
    return isinstance(name, str) and _URI.match(name) is not None


def without_secrets(name: Any) -> Any:
    """A URI without its login, or its query, which may hold a token. Anything else is unchanged."""
    return _PASSWORD.sub("", QUERY.sub("", name)) if is_uri(name) else name


def refuse_uri(name: object, reason: str) -> None:
    """For a place that takes only a path, where `s3://a` would pass for the folder `s3:/a`."""
    if is_uri(name):
        raise InputError(f"{without_secrets(name)}: give a path on this machine; {reason}")
