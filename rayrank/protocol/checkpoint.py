"""A group's state as bytes: plain data in MessagePack, so that reading one runs no code."""

from typing import Any

import msgpack
import numpy as np

from rayrank.schemes.base import Scheme

_ARRAY = 1


def encode(state: Any) -> bytes:
    return msgpack.packb(state, default=_pack_array)


def decode(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_unpack_array, strict_map_key=False)


def save_scheme(scheme: Scheme) -> dict[str, Any]:
    return {name: getattr(scheme, name) for name in (*scheme.state, "values_sent")}


def restore_scheme(scheme: Scheme, saved: dict[str, Any]) -> None:
    for name, value in saved.items():
        fresh = getattr(scheme, name, None)
        if isinstance(fresh, tuple):  # tuples come back as lists
            value = getattr(type(fresh), "_make", tuple)(value)
        setattr(scheme, name, value)


def _pack_array(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        parts = [value.dtype.str, value.shape, value.tobytes()]
        return msgpack.ExtType(_ARRAY, msgpack.packb(parts))
    raise TypeError(
        f"a scheme's `state` may hold arrays, numbers, lists and dicts, not {type(value).__name__}"
    )


def _unpack_array(code: int, data: bytes) -> np.ndarray:
    dtype, shape, raw = msgpack.unpackb(data)
    return np.frombuffer(raw, dtype).reshape(shape).copy()
