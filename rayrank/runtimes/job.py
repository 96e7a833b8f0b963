"""What a runtime is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rayrank.arrays import Floats, Ints
from rayrank.errors import RunError
from rayrank.network.host import World
from rayrank.protocol.coordinator import Outcome
from rayrank.protocol.plan import Plan
from rayrank.protocol.trace import Row, Trace, Yardstick

#: Called often with the trace so far. Returning True interrupts the run, which still gives results.
Watch = Callable[[list[Row]], bool | None]


@dataclass(frozen=True)
class Job:
    plan: Plan
    world: World
    yardstick: Yardstick | None = None


class Part(NamedTuple):
    """One group's certified copy, not normalised."""

    values: Floats
    stopped_at: Ints | None


@dataclass
class Result:
    outcome: Outcome
    trace: Trace
    parts: list[
        Any
    ]  # a `Part` for each group, unless the caller asked the groups for something else
    restarts: int
    facts: dict[str, Any] = field(default_factory=dict)  # about this runtime, for the summary


def failure(who: str, error: BaseException) -> RunError:
    return RunError(f"{who} failed: {type(error).__name__}: {error}")
