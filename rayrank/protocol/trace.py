"""The coordinator's log of a run. It alone sees the reference, and it decides nothing."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rayrank.arrays import Floats, Ints


class Yardstick(NamedTuple):
    """What is needed to measure the whole estimate, where one machine can hold it."""

    pages: list[Ints]  # each group's
    reference: Floats | None  # the true ranks; None if the values are not ranks
    watched: Ints  # the pages whose paths are kept


class Row(NamedTuple):
    time_ms: float
    step: int
    messages: int
    values: int
    stopped_pages: int
    sum: float | None = None
    error_l1: float | None = None
    error_linf: float | None = None
    error_bound: float | None = None
    spread: float | None = None
    watched: Floats | None = None


class Lane(NamedTuple):
    time_ms: float
    group: int
    incarnation: int
    step: int
    waited_ms: float


@dataclass
class Trace:
    rows: list[Row] = field(default_factory=list)
    lanes: list[Lane] = field(default_factory=list)

    def extend(self, later: "Trace") -> None:
        self.rows += later.rows
        self.lanes += later.lanes


def measure(row: Row, yardstick: Yardstick, estimates: list[Floats]) -> Row:
    """Add to `row` what the groups' estimates show."""
    whole = np.empty(sum(map(len, estimates)))
    for pages, estimate in zip(yardstick.pages, estimates, strict=True):
        whole[pages] = estimate
    total = float(whole.sum())
    row = row._replace(sum=total, watched=whole[yardstick.watched])
    if yardstick.reference is None:
        return row._replace(spread=float(np.ptp(whole)))
    errors = np.abs(whole / (total or 1.0) - yardstick.reference)
    return row._replace(error_l1=float(errors.sum()), error_linf=float(errors.max()))
