"""Calls from one actor to another, with a bound on how many are in flight."""

from typing import Any

import ray
from ray.exceptions import ActorUnschedulableError, GetTimeoutError, ObjectLostError, RayActorError

_CALLS_MAX = 32
_WAIT_SECONDS = 0.5


class Channel:
    """Ray has no back-pressure. A full channel waits briefly, and then drops until it has room.

    Dropping is safe: the link layer resends batches, and reports and rounds are repeated.
    """

    def __init__(self, actor: Any) -> None:
        self._actor = actor
        self._calls: list[ray.ObjectRef] = []
        self._stalled = False

    def call(self, method: str, argument: object) -> bool:
        """Whether the call was made."""
        if len(self._calls) >= _CALLS_MAX and not self._reap():
            return False
        self._calls.append(getattr(self._actor, method).remote(argument))
        return True

    def _reap(self) -> bool:
        older = self._calls[: _CALLS_MAX // 2]
        try:
            ray.get(older, timeout=0 if self._stalled else _WAIT_SECONDS)
        except GetTimeoutError:
            self._stalled = True
            return False
        except (RayActorError, ActorUnschedulableError, ObjectLostError):
            pass  # the driver replaces dead actors
        self._stalled = False
        del self._calls[: len(older)]
        return True
