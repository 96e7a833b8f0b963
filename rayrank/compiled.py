"""Ways to compile kernels, and to load them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from numba import njit
from numba.core.caching import Cache
from numba.core.runtime import rtsys

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def in_place(kernel: Kernel) -> Kernel:
    """Compile a kernel that allocates nothing. Counting references would be most of its work."""
    return njit(cache=True, nogil=True, _nrt=False)(kernel)  # type: ignore[call-overload]


@contextmanager
def kernels_load_alone() -> Iterator[None]:
    """Numba sets up its whole compiler to load a cached kernel, which needs only its allocator.

    The compiler still sets itself up when it is needed. This is for rayrank's own processes only.
    """
    load = Cache.load_overload

    def load_alone(cache: Any, signature: Any, context: Any) -> Any:
        context.refresh = partial(rtsys.initialize, context)  # under Numba's compiler lock
        try:
            return load(cache, signature, context)
        finally:
            del context.refresh

    Cache.load_overload = load_alone  # type: ignore[method-assign]
    try:
        yield
    finally:
        Cache.load_overload = load  # type: ignore[method-assign]
