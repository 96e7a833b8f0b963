"""The exceptions that rayrank raises on purpose."""

from typing import Any


class InputError(ValueError):
    """A file or a setting cannot be used. The message names the cause and its place."""


class RunError(RuntimeError):
    """A run could not go on, for example because an actor raised."""


class NotConvergedError(RuntimeError):
    """`pagerank` missed its tolerance. `ranking` holds what it reached, with a true bound."""

    def __init__(self, message: str, ranking: Any = None) -> None:
        super().__init__(message)
        self.ranking = ranking
