"""The coordinator: it hears the groups' reports, certifies the error, and ends the run.

No value between pages passes through it, and no group waits for it while there are steps to make.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rayrank.protocol.certifier import error_bound
from rayrank.protocol.messages import (
    Freeze,
    Proceed,
    Report,
    ResidualPart,
    Sums,
    Tally,
    ToCoordinator,
    ToGroup,
    Totals,
)
from rayrank.protocol.plan import Plan
from rayrank.protocol.trace import Gauge, Lane, Row, Trace, Yardstick
from rayrank.schemes.base import PageCounts

_ROUND_DEADLINE_MS, _ROUND_DEADLINE_MS_MAX = 4000.0, 256_000.0
_MANY_GROUPS = 64
_UNTRACED_GAP_MAX = 32


class Outcome(NamedTuple):
    """How a run ended. The groups hold the ranks: their frozen copies of `round`, over `total`."""

    stop_reason: str
    round: int
    total: float
    row: Row  # the figures of those copies
    tally: Tally
    traffic: dict[tuple[int, int], tuple[int, int, int]]
    waiting: dict[int, tuple[int, ...]]  # who was waiting for whom
    pages: PageCounts | None = None


@dataclass
class _Round:
    number: int
    began_ms: float
    stop_reason: str | None  # set if the run ends with this round, whatever it shows
    sums: dict[int, Sums] = field(default_factory=dict)
    residuals: dict[int, ResidualPart] = field(default_factory=dict)

    def total(self) -> float:
        return math.fsum(term for sums in self.sums.values() for term in sums.terms)


class Coordinator:
    """After each call, the caller polls, and then empties `notices`."""

    def __init__(self, plan: Plan, yardstick: Yardstick | None, incarnation: int = 0) -> None:
        self.plan = plan
        self.notices: list[tuple[int, ToGroup]] = []
        self.outcome: Outcome | None = None
        self.forced_stop: str | None = None  # the run ends now, with whatever has been reached

        self._gauge = None if yardstick is None else Gauge(yardstick, plan.scheme.ranks)
        self._trace = Trace()
        self._reports: dict[int, Report] = {}
        self._earlier: list[Report] = []  # the last of each dead incarnation, for its counts
        self._done: set[int] = set()
        self._down: set[int] = set()
        self._incarnations = [0] * plan.groups
        self._unreported = set(range(plan.groups))  # since the last row of the trace
        self._reported: Counter[int] = Counter()
        self._down_at_stop: dict[int, Report | None] = {}  # each with its last report

        self._round: _Round | None = None
        self._rounds = incarnation << 32  # later than any round of an earlier coordinator
        self._deadline_ms = _ROUND_DEADLINE_MS
        self._round_is_due = False
        self._certify_step = 1 if plan.traced else 8
        self._certified: tuple[int, float] | None = None  # the last round's step and error

    def take_trace(self) -> Trace:
        """What has been logged since the last call."""
        trace, self._trace = self._trace, Trace()
        return trace

    def stop(self, reason: str) -> None:
        """End the run with one last round. The runtime must bring back the groups that are down."""
        if self.forced_stop is None:
            self.forced_stop = reason
            self._down_at_stop = {group: self._reports.get(group) for group in self._down}

    def group_down(self, group: int) -> None:
        """A group has lost its state, and with it its copy and perhaps some steps."""
        self._down.add(group)
        self._done.discard(group)
        self._unreported.discard(group)
        self._round = self.outcome = None

    def group_up(self, group: int, incarnation: int) -> None:
        self._down.discard(group)
        self._incarnations[group] = incarnation
        if incarnation:  # the slowest step may have fallen far back
            self._certify_step, self._certified = 1, None

    def receive(self, notice: ToCoordinator, now_ms: float) -> None:
        current = self._round
        if isinstance(notice, Report):
            self._hear_report(notice, now_ms)
        elif current is None or notice.round != current.number:
            return
        elif isinstance(notice, Sums):
            current.sums[notice.report.group] = notice
            if len(current.sums) == self.plan.groups:
                self._share_totals(current, now_ms)
        else:
            current.residuals[notice.group] = notice
            if len(current.residuals) == self.plan.groups:
                self._conclude(current, now_ms)

    def poll(self, now_ms: float) -> None:
        if self.outcome is not None:
            return
        if now_ms >= self.plan.time_limit_ms and len(self._done) < self.plan.groups:
            self.stop("time_limit")
        if self._round is not None and now_ms > self._round.began_ms + self._deadline_ms:
            self._round, self._round_is_due = None, True
            self._deadline_ms = min(2 * self._deadline_ms, _ROUND_DEADLINE_MS_MAX)
        if self._down or self._round is not None:
            return
        all_done = len(self._done) == self.plan.groups
        stop_reason = self.plan.out_of_steps if all_done else self.forced_stop
        if stop_reason or self._round_is_due:
            self._round_is_due = False
            self._rounds += 1
            self._round = _Round(self._rounds, now_ms, stop_reason)
            for group in range(self.plan.groups):
                last = self._down_at_stop.get(group)
                self.notices.append((group, Freeze(self._rounds, last and last.estimate)))

    def _hear_report(self, report: Report, now_ms: float) -> None:
        group, previous = report.group, self._reports.get(report.group)
        if group in self._down or report.incarnation < self._incarnations[group]:
            return
        if previous is not None and previous.incarnation < report.incarnation:
            self._earlier.append(previous._replace(estimate=None))
        self._reports[group] = report
        lane = Lane(now_ms, group, report.incarnation, report.step, report.waited_ms)
        self._trace.lanes.append(lane)
        if report.done:
            self._done.add(group)
        if report.holding and len(self._done) < self.plan.groups:
            self.notices.append((group, Proceed()))
        # A row is due when every working group has reported. A group that is paused would hold
        # that up, so one that reports for the third time since the last row ends the wait.
        self._unreported.discard(group)
        self._reported[group] += 1
        overdue = self._reported[group] >= 3
        if len(self._reports) == self.plan.groups and (overdue or not self._unreported):
            self._unreported = self._reports.keys() - self._down - self._done
            self._reported.clear()
            reports = [self._reports[group] for group in range(self.plan.groups)]
            is_due = _slowest_step(reports) >= self._certify_step or _is_at_rest(reports)
            self._round_is_due = self._round is None and is_due
            self._trace.rows.append(self._measured(self._row(reports, now_ms), reports))

    def _share_totals(self, current: _Round, now_ms: float) -> None:
        if not self.plan.scheme.ranks:
            self._conclude(current, now_ms)
            return
        dangling = math.fsum(sums.dangling for sums in current.sums.values())
        self._tell_all(Totals(current.number, current.total(), dangling))

    def _conclude(self, current: _Round, now_ms: float) -> None:
        plan, sums = self.plan, [current.sums[group] for group in range(self.plan.groups)]
        reports, total = [part.report for part in sums], current.total()
        row = self._row(reports, current.began_ms)
        if plan.scheme.ranks:
            error, floor = error_bound(list(current.residuals.values()), total, plan.damping)
        else:
            highs, lows = zip(*((part.high, part.low) for part in sums), strict=True)
            error, floor = float(np.max(np.max(highs, axis=0) - np.min(lows, axis=0))), 0.0
        self._round, step = None, _slowest_step(reports)
        # A fault that has passed must not leave a long wait for the next lost message.
        self._deadline_ms = max(_ROUND_DEADLINE_MS, 4 * (now_ms - current.began_ms))
        self._certify_step = self._next_certify_step(step, error)
        self._certified = step, error

        reason = current.stop_reason
        if (reason == plan.out_of_steps and row.stopped_pages == plan.pages) or _is_at_rest(
            reports
        ):
            reason = "all_stopped"
        may_stop = current.began_ms >= plan.earliest_stop_ms and step >= plan.earliest_stop_step
        if reason is None and plan.tol is not None and may_stop:
            if error <= plan.tol:
                reason = "tolerance"
            elif plan.tol < floor and error <= 2 * floor:
                reason = "precision"
        row = self._measured(row, reports, is_last=reason is not None)._replace(sum=total)
        row = row._replace(error_bound=error) if plan.scheme.ranks else row._replace(spread=error)
        self._trace.rows.append(row)
        if reason is not None:
            counted = [*self._counted_before(reports), *reports]
            tally = sum((report.tally for report in counted), Tally())
            traffic = _add_traffic(counted)
            waiting = {
                report.group: report.waiting_for
                for report in reports
                if report.waiting_for and report.group not in self._down_at_stop
            }
            self.outcome = Outcome(
                reason, current.number, total, row, tally, traffic, waiting, _page_counts(reports)
            )

    def _next_certify_step(self, step: int, error: float) -> int:
        plan = self.plan
        if plan.traced:
            if plan.tol is not None:
                return step + 1
            return step + max(1, step if plan.groups > _MANY_GROUPS else step // 4)
        # A round costs about a step, so aim for the step at which the error will reach `tol`.
        gap = min(max(step, 4), _UNTRACED_GAP_MAX)
        if plan.tol is not None and self._certified is not None:
            earlier_step, earlier_error = self._certified
            if plan.tol < error < earlier_error and step > earlier_step:
                per_step = math.log(earlier_error / error) / (step - earlier_step)
                gap = min(gap, math.ceil(math.log(error / plan.tol) / per_step))
        return step + gap

    def _counted_before(self, reports: list[Report]) -> list[Report]:
        """The last reports of the incarnations that came before those of `reports`."""
        known = [*self._earlier, *self._reports.values()]
        return [old for old in known if old.incarnation < reports[old.group].incarnation]

    def _row(self, reports: list[Report], now_ms: float) -> Row:
        plan = self.plan
        gone = {group for group, since_ms in plan.gone_ms.items() if since_ms <= now_ms}
        gone |= self._down_at_stop.keys()
        survivors = [report for report in reports if report.group not in gone]
        row = Row(
            time_ms=now_ms,
            step=_slowest_step(survivors or reports),
            messages=sum(r.tally.sent for r in (*self._counted_before(reports), *reports)),
            values=sum((self._down_at_stop.get(r.group) or r).values for r in reports),
            stopped_pages=sum(report.stopped_pages for report in reports),
        )
        pages = _page_counts(reports)
        if pages is None or plan.virtual_step_ms is None:
            return row
        return row._replace(
            time_ms=row.step * plan.virtual_step_ms,
            messages=pages.sent,
            events=pages.events,
            lost=pages.lost,
            in_flight=pages.in_flight,
            down_pages=pages.down_pages,
        )

    def _measured(self, row: Row, reports: list[Report], is_last: bool = False) -> Row:
        estimates = [report.estimate for report in reports if report.estimate is not None]
        return row if self._gauge is None else self._gauge.measure(row, estimates, is_last)

    def _tell_all(self, notice: ToGroup) -> None:
        self.notices += [(group, notice) for group in range(self.plan.groups)]


def _slowest_step(reports: list[Report]) -> int:
    """Or, once all pages have stopped, the step at which the last did."""
    working = [report.step for report in reports if not report.retired]
    return min(working) if working else max(report.step for report in reports)


def _page_counts(reports: list[Report]) -> PageCounts | None:
    counts = [report.pages for report in reports if report.pages is not None]
    return PageCounts._make(map(sum, zip(*counts, strict=True))) if counts else None


def _is_at_rest(reports: list[Report]) -> bool:
    """Whether every page is a node that has stopped, and no count can change any more."""
    pages = _page_counts(reports) if all(report.retired for report in reports) else None
    return pages is not None and pages.sent + pages.duplicated == pages.delivered + pages.lost


def _add_traffic(reports: list[Report]) -> dict[tuple[int, int], tuple[int, int, int]]:
    traffic: dict[tuple[int, int], tuple[int, int, int]] = {}
    for report in reports:
        for target, (sent, lost, size) in report.traffic.items():
            before = traffic.get((report.group, target), (0, 0, 0))
            traffic[report.group, target] = (before[0] + sent, before[1] + lost, before[2] + size)
    return traffic
