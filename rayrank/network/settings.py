"""The scenario's tables that describe the network, the groups and the timeline."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

_YEARS_MS = 1e12

Milliseconds = Annotated[float, Field(ge=0, le=_YEARS_MS)]
Duration = Annotated[float, Field(gt=0, le=_YEARS_MS)]
Probability = Annotated[float, Field(ge=0, le=1)]
GroupId = Annotated[int, Field(ge=0)]

ACTIONS = ("crash", "pause", "partition", "cut", "network")


class Table(BaseModel):
    """A table of a scenario: no unknown keys, no quiet change of type."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class Conditions(Table):
    """What a link does to the packets on it."""

    delay_ms: Milliseconds = 0.0
    jitter_ms: Milliseconds = 0.0
    distribution: Literal["uniform", "normal", "exponential", "pareto"] = "uniform"
    loss: Probability = 0.0
    burst: Annotated[float, Field(ge=1)] = 1.0
    duplicate: Probability = 0.0
    reorder: bool = True
    bandwidth_mbps: Annotated[float, Field(ge=1e-6)] | None = None

    def changes(self) -> dict[str, Any]:
        """The conditions that were written down, as opposed to left at their defaults."""
        given = self.model_fields_set
        return {name: getattr(self, name) for name in Conditions.model_fields if name in given}


class NetworkTable(Conditions):
    reliable: bool = True


class LinkTable(Conditions):
    source: GroupId = Field(alias="from")
    target: GroupId = Field(alias="to")

    @model_validator(mode="after")
    def _joins_two_groups(self) -> Self:
        if self.source == self.target:
            raise ValueError("`from` and `to` must be different groups")
        return self


class GroupTable(Table):
    id: GroupId
    speed: Annotated[float, Field(ge=1e-6, le=1e6)] = 1.0
    drift: Annotated[float, Field(gt=-1, le=1)] = 0.0

    @property
    def pace(self) -> float:
        """Steps made in the time that an ordinary group makes one."""
        return self.speed * (1 + self.drift)


class Event(Table):
    at_ms: Milliseconds
    for_ms: Duration | None = None
    crash: GroupId | None = None
    pause: GroupId | None = None
    partition: (
        Annotated[list[Annotated[list[GroupId], Field(min_length=1)]], Field(min_length=1)] | None
    ) = None
    cut: Annotated[list[GroupId], Field(min_length=2, max_length=2)] | None = None
    network: Conditions | None = None

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        actions = [action for action in ACTIONS if getattr(self, action) is not None]
        if len(actions) != 1:
            found = " and ".join(actions) or "none"
            raise ValueError(f"needs exactly one of {', '.join(ACTIONS)}; it has {found}")
        if len(set(self.groups)) < len(self.groups):
            raise ValueError(f"{actions[0]} names a group twice")
        return self

    @property
    def until_ms(self) -> float:
        return float("inf") if self.for_ms is None else self.at_ms + self.for_ms

    @property
    def action(self) -> str:
        return next(action for action in ACTIONS if getattr(self, action) is not None)

    @property
    def groups(self) -> list[int]:
        """The groups that the event names."""
        alone = [group for group in (self.crash, self.pause) if group is not None]
        return [*alone, *(self.cut or ()), *(g for side in self.partition or () for g in side)]

    def separates(self, source: int, target: int) -> bool:
        """Whether packets from `source` fail to reach `target` while the event lasts."""
        if self.partition is not None:  # groups that no side names are on one more side
            return any((source in side) != (target in side) for side in self.partition)
        return self.cut == [source, target] or self.crash == target
