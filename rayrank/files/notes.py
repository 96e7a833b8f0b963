"""What was assumed about an input, told to a Python caller as warnings."""

import re
import sys
import warnings
from types import FrameType

_VALUE = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|\d+"""
_FLAG = re.compile(
    rf"(?<![\w'\"-])--(?:(?P<switch>undirected|unweighted)|format (?P<format>\w+)"
    rf"|(?P<name>source|target|weight|where)(?: (?P<value>{_VALUE}))?)(?P<more> (?=--))?"
)


class Summary(str):
    """The line that describes a graph. Unlike the notes that follow it, it holds no doubt."""

    __slots__ = ()


def warn_of_note(text: str) -> None:
    """Issue a note as a warning, at the line that called into this package."""
    if isinstance(text, Summary):
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("rayrank", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(with_keywords(text), stacklevel=level)


def with_keywords(text: str) -> str:
    """Respell the flags in a message: `--source 2 --unweighted` is `source=2, unweighted=True`."""

    def keyword(flag: re.Match[str]) -> str:
        if flag["switch"]:
            spelled = f"{flag['switch']}=True"
        elif flag["format"]:
            spelled = f"format={flag['format']!r}"
        else:
            spelled = f"{flag['name']}={flag['value'] or '...'}"
        return spelled + ", " * bool(flag["more"])

    return _FLAG.sub(keyword, text)
