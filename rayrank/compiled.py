"""Ways to compile kernels, and to load them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar, overload

from numba import njit
from numba.core.caching import Cache
from numba.core.runtime import rtsys

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


@overload
def kernel(function: Kernel, /) -> Kernel: ...
@overload
def kernel(**options: Any) -> Callable[[Kernel], Kernel]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function with Numba, and keep the result on disk. `options` are Numba's."""
    decorate = njit(cache=True, nogil=True, **options)
    return decorate if function is None else decorate(function)


def in_place(function: Kernel) -> Kernel:
    """Compile a kernel that allocates nothing. Counting references would be most of its work."""
    return kernel(_nrt=False)(function)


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
