"""Finds a scheme by its name, or a plug-in by "package.module:Class"."""

import difflib
import importlib
import inspect

from rayrank.errors import InputError
from rayrank.schemes.base import Scheme

BUILT_IN = {
    "single": "rayrank.schemes.firing:Single",
    "simultaneous": "rayrank.schemes.firing:Simultaneous",
    "push": "rayrank.schemes.firing:Push",
    "power": "rayrank.schemes.iteration:Power",
    "async": "rayrank.schemes.iteration:Async",
    "residual": "rayrank.schemes.residual:Residual",
    "consensus": "rayrank.schemes.consensus:Consensus",
}


def load_scheme(wanted: str | type) -> type[Scheme]:
    found = _import(wanted) if isinstance(wanted, str) else wanted
    name = wanted if isinstance(wanted, str) else wanted.__name__
    if not (isinstance(found, type) and issubclass(found, Scheme)):
        raise InputError(f"scheme {name!r} is not a subclass of rayrank.Scheme")
    if inspect.isabstract(found):
        missing = ", ".join(sorted(found.__abstractmethods__))
        raise InputError(f"scheme {name!r} does not define {missing}")
    if not found.state:
        raise InputError(
            f"scheme {name!r} must name, in `state`, the attributes that change during a run"
        )
    return found


def scheme_name(scheme: type[Scheme]) -> str:
    path = f"{scheme.__module__}:{scheme.__qualname__}"
    return next((name for name, built_in in BUILT_IN.items() if built_in == path), path)


def _import(name: str) -> object:
    module, _, attribute = BUILT_IN.get(name, name).partition(":")
    if not attribute:
        nearest = difflib.get_close_matches(name.lower(), BUILT_IN, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(
            f"unknown scheme {name!r}.{hint} The schemes are {', '.join(BUILT_IN)}; "
            f"a plug-in is named 'package.module:Class'."
        )
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:  # the plug-in's own code runs here, and may raise anything
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"scheme {name!r} cannot be loaded: {cause}") from error
