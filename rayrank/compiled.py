"""A way to compile the kernels that pass many arrays around."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def in_place(kernel: Kernel) -> Kernel:
    """Compile a kernel that allocates nothing. Counting references would be most of its work."""
    return njit(cache=True, nogil=True, _nrt=False)(kernel)  # type: ignore[call-overload]
