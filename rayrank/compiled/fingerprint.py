"""A digest of everything that goes into a kernel.

It follows the names that the kernel uses to the helpers and constants behind them, in any module.
It reads the code that is loaded, not the files, which an upgrade may have replaced since. Comments
and line numbers do not count.
"""

import hashlib
import sys
from collections.abc import Iterator
from enum import EnumMeta
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types


def fingerprint(package: str, *values: Any) -> str:
    """Functions and modules outside `package` count only by name, unless they are compiled."""
    return hashlib.sha256(repr(_Describer(package).describe(values)).encode()).hexdigest()


class _Describer:
    def __init__(self, package: str) -> None:
        self._package = package
        self._seen: set[FunctionType] = set()

    def describe(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        """Nested lists of text. `names` are the attributes that may be taken from a module."""
        if isinstance(value, tuple | list):
            return [self.describe(type(value)), *map(self.describe, value)]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(item)) for item in value)
        if isinstance(value, dict):
            return self.describe(set(map(repr, map(self.describe, value.items()))))
        if isinstance(value, np.ndarray):
            return [str(value.dtype), value.shape, value.tobytes()]
        if isinstance(value, CodeType):
            shape = value.co_names, value.co_varnames, value.co_freevars, value.co_argcount
            return [value.co_code, shape, self.describe(value.co_consts)]
        if isinstance(value, ModuleType):
            used = [n for n in names if n in vars(value)] if self._is_ours(value.__name__) else []
            rest = tuple(name for name in names if name not in used)
            return [value.__name__, *([n, self.describe(vars(value)[n], rest)] for n in used)]
        if isinstance(value, types.Type):
            return self._numba_type(value)
        if isinstance(value, type):
            members: Any = list(value) if isinstance(value, EnumMeta) else None
            layout = [getattr(value, name, None) for name in ("_fields", "_field_defaults")]
            return [value.__module__, value.__qualname__, repr(members), repr(layout)]
        return self._callable(value) if callable(value) else repr(value)

    def _numba_type(self, kind: Any) -> Any:
        """The name of a named tuple's type does not tell the order of its fields."""
        inner = getattr(kind, "types", None) or [getattr(kind, "dtype", None)]
        parts = [part for part in inner if part is not kind]
        return [str(kind), self.describe([getattr(kind, "instance_class", None), *parts])]

    def _callable(self, value: Any) -> Any:
        if hasattr(value, "py_func"):  # a kernel
            options = [getattr(value, name, None) for name in ("targetoptions", "locals")]
            return [self._function(value.py_func), self.describe(options)]
        module = getattr(value, "__module__", None) or ""
        if not self._is_ours(module):
            return [module, getattr(value, "__name__", type(value).__name__)]
        if not isinstance(value, FunctionType):  # an intrinsic
            return self._function(value.__wrapped__)
        # A plain function may stand for an `overload`, whose code is elsewhere in its module.
        beside = [f for f in vars(sys.modules[module]).values() if isinstance(f, FunctionType)]
        return [self._function(f) for f in (value, *beside) if f.__module__ == module]

    def _function(self, function: FunctionType) -> Any:
        if function in self._seen:
            return [function.__module__, function.__qualname__]
        self._seen.add(function)
        names, scope = tuple(dict.fromkeys(_names(function.__code__))), function.__globals__
        reached = [scope[name] for name in names if name in scope]
        reached += [cell.cell_contents for cell in function.__closure__ or ()]
        own = [function.__qualname__, function.__code__, function.__defaults__]
        return [self.describe(value, names) for value in (*own, *reached)]

    def _is_ours(self, module: str) -> bool:
        return module.partition(".")[0] == self._package


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
