"""What a command's own process does about start-up time. A library call does none of this."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from rayrank.cli.terminal import note


def keep_pandas_out() -> None:
    """Save the time that PyArrow would spend importing pandas, only to test values against it.

    PyArrow looks for pandas once. It looks again if it is really asked for a data frame.
    """
    import pyarrow as pa

    with _hidden("pandas"):
        pa.array([0])


def keep_blas_out() -> None:
    """Save the time that Numba would spend importing scipy.linalg, only to speed up np.convolve."""
    import_module("numba")
    with _hidden("scipy.linalg"), suppress(ImportError):
        import_module("numba.np.arraymath")


@contextmanager
def _hidden(module: str) -> Iterator[None]:
    """Within the block, `module` cannot be imported unless it is loaded already."""

    class Finder:
        def find_spec(self, name: str, *_: Any) -> None:
            if name == module:
                raise ModuleNotFoundError(name=name)

    finder: Any = Finder()
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


@contextmanager
def announce_compiling() -> Iterator[None]:
    """Say so, once, if Numba has to compile a kernel within the block."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                note("First run: compiling. Later runs start faster.")

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
