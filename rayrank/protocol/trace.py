"""The coordinator's log of a run. It alone sees the reference, and it decides nothing."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rayrank.arrays import Floats, Ints
from rayrank.errors import RunError
from rayrank.protocol.order import TrueOrder

#: A user's own function of all pages' estimates, in the graph's order.
Measure = Callable[[Floats], float]

_TRACED_TAU_PAGES_MAX = 100_000


class Yardstick(NamedTuple):
    """What is needed to measure the whole estimate, where one machine can hold it."""

    pages: list[Ints]  # each group's
    reference: Floats | None  # the true ranks, or the user's goal
    watched: Ints  # the pages whose paths are kept
    measures: Mapping[str, Measure] = {}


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
    error_l2: float | None = None
    kendall_tau: float | None = None
    top_overlap: float | None = None
    measures: Mapping[str, float] = {}
    # Where every page is a node:
    events: int | None = None
    lost: int | None = None
    in_flight: int | None = None
    down_pages: int | None = None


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


class Gauge:
    """Measures the groups' estimates against a yardstick."""

    def __init__(self, yardstick: Yardstick, are_ranks: bool) -> None:
        self._yardstick, self._are_ranks = yardstick, are_ranks
        reference = yardstick.reference
        has_order = reference is not None and reference.ndim == 1 and np.ptp(reference) > 0
        self._order = TrueOrder(reference) if reference is not None and has_order else None

    def measure(self, row: Row, estimates: list[Floats], is_last: bool = False) -> Row:
        """Add to `row` what the estimates show."""
        yardstick = self._yardstick
        whole = np.empty((sum(map(len, estimates)), *estimates[0].shape[1:]))
        for pages, estimate in zip(yardstick.pages, estimates, strict=True):
            whole[pages] = estimate
        total, watched = float(whole.sum()), whole[yardstick.watched]
        row = row._replace(sum=total, watched=watched if whole.ndim == 1 else watched[:, 0])
        if self._are_ranks:
            whole /= total or 1.0
        else:
            row = row._replace(spread=float(np.ptp(whole, axis=0).max()))
        if yardstick.reference is not None:
            errors = np.abs(whole - _shaped_like(whole, yardstick.reference))
            l1, linf = float(errors.sum()), float(errors.max())
            errors /= linf or 1.0  # so that the squares stay within range
            l2 = linf * math.sqrt(np.square(errors, out=errors).sum())
            row = row._replace(error_l1=l1, error_linf=linf, error_l2=l2)
        if self._order is not None and whole.ndim == 1:
            row = row._replace(top_overlap=self._order.top_overlap(whole))
            if is_last or len(whole) <= _TRACED_TAU_PAGES_MAX:
                row = row._replace(kendall_tau=self._order.kendall_tau(whole))
        measures = yardstick.measures.items()
        return row._replace(measures={name: _apply(name, f, whole, row) for name, f in measures})


def _shaped_like(whole: Floats, reference: Floats) -> Floats:
    if reference.shape[1:] not in ((), whole.shape[1:]):
        raise RunError(
            f"reference: it has {reference.shape[1]} numbers for each page, and an estimate has "
            f"{whole[0].size}"
        )
    return reference[:, None] if reference.ndim < whole.ndim else reference


def _apply(name: str, measure: Measure, whole: Floats, row: Row) -> float:
    try:
        return float(measure(whole.copy()))
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise RunError(f"the measure {name!r} failed at step {row.step:,}: {cause}") from error
