"""Recognising other libraries' objects. Whoever holds one has imported its library already."""

import sys
from typing import Any


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """Whether `value` is of one of a library's classes, without importing the library."""
    library = sys.modules.get(module)
    return isinstance(value, tuple(getattr(library, name, ()) for name in classes))
