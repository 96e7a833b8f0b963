"""A program made ready for the engine: checked, laid out, and compiled once in each process."""

from collections.abc import Callable
from functools import cache
from typing import Any

from rayrank.errors import InputError
from rayrank.pages.compiler import compile_program
from rayrank.pages.interpreter import Interpreted
from rayrank.pages.page import Page
from rayrank.pages.shapes import Shapes

_TIMERS_MAX = 64


def check_program(program: type[Page]) -> Shapes:
    name = program.__name__
    if program.estimate is Page.estimate:
        raise InputError(f"scheme {name!r} does not define estimate")
    if program.__init__ is not Page.__init__:
        raise InputError(f"scheme {name!r}: a page is set up in `on_start`, not in `__init__`")
    if type(program.timers) is not int or not 0 < program.timers <= _TIMERS_MAX:
        raise InputError(
            f"scheme {name!r}: `timers` must be a whole number from 1 to {_TIMERS_MAX}"
        )
    return Shapes(program)


def handler_for(program: type[Page], compiled: bool) -> Any:
    return _compiled(program) if compiled else Interpreted(program, check_program(program))


_compiled: Callable[..., Any] = cache(
    lambda program: compile_program(program, check_program(program))
)
