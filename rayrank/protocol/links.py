"""The link layer: one group's end of its connection to a neighbour.

There are three kinds. `ReliableLink` delivers every batch once and in order, across crashes.
`LatestLink` keeps the neighbour's copy of a vector fresh. `BareLink` promises nothing.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rayrank.arrays import Floats, read_only
from rayrank.protocol.messages import NO_BATCH, Packet, Tally
from rayrank.protocol.plan import Timing

QUEUE_BATCHES_MAX = 512
_BACKOFF_MAX = 8


class Batch(NamedTuple):
    stamp: int
    message: Floats | None
    last: bool


@dataclass(slots=True)
class Station:
    """What all the links of one group share."""

    group: int
    incarnation: int
    timing: Timing
    tally: Tally
    outbox: list[Packet]


class Link(ABC):
    __slots__ = ("due_ms", "peer", "sent", "station")

    def __init__(self, station: Station, peer: int) -> None:
        self.station, self.peer = station, peer
        self.sent = 0
        self.due_ms = math.inf  # when `tick` has something to do

    @abstractmethod
    def send(self, message: Floats | None, last: bool, now_ms: float) -> None: ...

    @abstractmethod
    def receive(self, packet: Packet, now_ms: float) -> list[Batch]:
        """The batches that this packet lets the group apply."""

    def tick(self, now_ms: float) -> None:
        self.due_ms = math.inf

    def has_room(self) -> bool:
        return True

    def needs_checkpoint(self) -> bool:
        return False

    def has_caught_up(self) -> bool:
        """After a restart: whether the next batch will be new to the peer."""
        return True

    def save(self) -> dict[str, Any]:
        return {"sent": self.sent}

    def restore(self, saved: dict[str, Any]) -> None:
        self.sent = saved["sent"]

    def restarted(self, now_ms: float) -> None:  # noqa: B027 (optional)
        """Called once on a group that does not start with the others."""

    def checkpointed(self, saved: dict[str, Any], now_ms: float) -> None:  # noqa: B027 (optional)
        """Called when what `save` returned is safe outside the group."""


class ReliableLink(Link):
    """Acknowledges, resends and drops repeats.

    A batch is resent until the peer has received it, and kept until the peer has checkpointed it.
    A restarted peer says how far back it fell, and gets the rest again. Stamps do not depend on
    the incarnation, so a restarted sender's repeats are dropped like any others.
    """

    __slots__ = (
        "answer_due_ms", "backoff", "early", "greeted", "peer_incarnation", "peer_received",
        "peer_safe", "queue", "received", "resend_due_ms", "safe",
    )  # fmt: skip

    def __init__(self, station: Station, peer: int) -> None:
        super().__init__(station, peer)
        self.queue: list[Batch] = []
        self.early: dict[int, Batch] = {}  # arrived ahead of a missing one
        self.received = self.safe = 0
        self.peer_received = self.peer_safe = self.peer_incarnation = 0
        self.greeted = True  # the peer knows of this incarnation
        self.backoff = 1
        self.answer_due_ms = self.resend_due_ms = math.inf

    def has_room(self) -> bool:
        return len(self.queue) < QUEUE_BATCHES_MAX

    def needs_checkpoint(self) -> bool:
        return self.received - self.safe >= QUEUE_BATCHES_MAX // 2

    def has_caught_up(self) -> bool:
        return self.greeted and self.sent >= self.peer_received

    def send(self, message: Floats | None, last: bool, now_ms: float) -> None:
        batch = Batch(self.sent, message, last)
        self.sent += 1
        if batch.stamp >= self.peer_safe:
            self.queue.append(batch)
        if batch.stamp >= self.peer_received:
            self._transmit(batch)
        self._arm(now_ms)

    def receive(self, packet: Packet, now_ms: float) -> list[Batch]:
        # A dead incarnation must not fill a stamp that its successor has been told is free.
        if packet.incarnation < self.peer_incarnation:
            return []
        self._note_progress(packet, now_ms)
        ready = []
        stamp = packet.stamp
        if stamp >= self.received:
            self.early[stamp] = Batch(stamp, packet.message, packet.last)
            while self.received in self.early:
                ready.append(self.early.pop(self.received))
                self.received += 1
            timing = self.station.timing
            if timing.checkpoint_ms is None:
                self.safe = self.received
            self.answer_due_ms = min(self.answer_due_ms, now_ms + timing.answer_ms)
        elif stamp != NO_BATCH or packet.wants_answer:
            self.answer_due_ms = now_ms  # an earlier answer was lost
        self._arm(now_ms)
        return ready

    def tick(self, now_ms: float) -> None:
        if now_ms >= self.resend_due_ms:
            missing = self._unreceived() if self.greeted else []
            for batch in missing:
                self._transmit(batch)
            self.station.tally.resent += len(missing)
            if not missing and self._awaits_answer():
                self._transmit(Batch(NO_BATCH, None, False), wants_answer=True)
            self.backoff = min(2 * self.backoff, _BACKOFF_MAX)
            self.resend_due_ms = math.inf
        if now_ms >= self.answer_due_ms:
            self._transmit(Batch(NO_BATCH, None, False))
        self._arm(now_ms)

    def save(self) -> dict[str, Any]:
        return {"sent": self.sent, "received": self.received, "queue": list(self.queue)}

    def restore(self, saved: dict[str, Any]) -> None:
        self.sent = saved["sent"]
        self.received = self.safe = saved["received"]
        self.queue = [
            Batch(stamp, None if message is None else read_only(message), last)
            for stamp, message, last in saved["queue"]
        ]
        self.peer_received = self.peer_safe = self.sent - len(self.queue)

    def restarted(self, now_ms: float) -> None:
        self.greeted, self.peer_incarnation = False, -1
        self.resend_due_ms = self.due_ms = now_ms

    def checkpointed(self, saved: dict[str, Any], now_ms: float) -> None:
        if saved["received"] > self.safe:
            self.safe = saved["received"]
            self.answer_due_ms = min(self.answer_due_ms, now_ms + self.station.timing.answer_ms)
            self._arm(now_ms)

    def _note_progress(self, packet: Packet, now_ms: float) -> None:
        if packet.incarnation > self.peer_incarnation:
            self.peer_incarnation, self.peer_received = packet.incarnation, packet.received
            self.backoff, self.resend_due_ms = 1, now_ms
            self.early.clear()
        elif packet.received > self.peer_received:
            self.peer_received = packet.received
            self.backoff, self.resend_due_ms = 1, math.inf
        if not self.greeted and packet.heard_incarnation == self.station.incarnation:
            self.greeted, self.backoff, self.resend_due_ms = True, 1, now_ms
        if packet.safe > self.peer_safe:
            self.peer_safe = packet.safe
            del self.queue[: max(0, len(self.queue) - (self.sent - packet.safe))]

    def _unreceived(self) -> list[Batch]:
        count = self.sent - self.peer_received
        if count > len(self.queue):
            raise RuntimeError(f"group {self.peer} has lost its checkpoint, and cannot replay")
        return self.queue[-count:] if count > 0 else []

    def _awaits_answer(self) -> bool:
        return self.sent > self.peer_received or not self.greeted or not self.has_room()

    def _arm(self, now_ms: float) -> None:
        if self.resend_due_ms == math.inf and self._awaits_answer():
            newest = self.queue[-1].message if self.queue else None
            size = 0 if newest is None else newest.nbytes
            wait_ms = self.backoff * self.station.timing.patience_ms(self.peer, size)
            self.resend_due_ms = now_ms + wait_ms
        self.due_ms = min(self.resend_due_ms, self.answer_due_ms)

    def _transmit(self, batch: Batch, wants_answer: bool = False) -> None:
        station = self.station
        station.outbox.append(
            Packet(
                station.group, self.peer, station.incarnation, self.peer_incarnation,
                self.received, self.safe, batch.stamp, 0, batch.last, wants_answer, batch.message,
            )
        )  # fmt: skip
        self.answer_due_ms = math.inf


class LatestLink(Link):
    """Sends the entries of a vector that changed since the version that the peer last confirmed.

    Every packet thus makes up for all the lost ones, and nothing is resent or queued. A new
    incarnation at either end has confirmed nothing, and gets the whole vector.
    """

    __slots__ = ("changed_at", "confirmed", "copy", "latest", "peer_incarnation", "seen")

    def __init__(self, station: Station, peer: int) -> None:
        super().__init__(station, peer)
        self.latest: Floats | None = None
        self.changed_at: Any = None
        self.copy: Any = None  # of the peer's vector
        self.confirmed = self.seen = self.peer_incarnation = 0

    def send(self, message: Floats | None, last: bool, now_ms: float) -> None:
        self.sent += 1
        base, changed = 0, None
        if message is not None:
            if self.latest is None:
                self.changed_at = np.full(len(message), self.sent)
            else:
                self.changed_at[message != self.latest] = self.sent
            self.latest = message
            stale = self.changed_at > self.confirmed
            if 3 * np.count_nonzero(stale) < 2 * len(message):  # naming an entry adds half its size
                base, changed = self.confirmed, np.flatnonzero(stale).astype(np.int32)
                message = message[changed]
        station = self.station
        station.outbox.append(
            Packet(
                station.group, self.peer, station.incarnation, self.peer_incarnation, self.seen,
                stamp=self.sent, base=base, message=message, changed=changed,
            )
        )  # fmt: skip

    def receive(self, packet: Packet, now_ms: float) -> list[Batch]:
        if packet.incarnation < self.peer_incarnation:
            return []
        if packet.incarnation > self.peer_incarnation:
            self.peer_incarnation, self.confirmed, self.seen = packet.incarnation, 0, 0
        if packet.heard_incarnation == self.station.incarnation:
            self.confirmed = max(self.confirmed, packet.received)
        if packet.message is None or packet.stamp <= self.seen or packet.base > self.seen:
            return []
        self.seen = packet.stamp
        if packet.changed is None:
            self.copy = packet.message
        elif len(packet.changed):
            self.copy = self.copy.copy()  # the scheme may have kept the old one
            self.copy[packet.changed] = packet.message
            self.copy.flags.writeable = False
        else:
            return []
        return [Batch(packet.stamp, self.copy, False)]


class BareLink(Link):
    """No link layer: what is lost stays lost, and what arrives twice is applied twice.

    So that nobody waits for ever, a group that has been silent repeats its last stamp, empty.
    """

    __slots__ = ("last",)

    def __init__(self, station: Station, peer: int) -> None:
        super().__init__(station, peer)
        self.last = False

    def send(self, message: Floats | None, last: bool, now_ms: float) -> None:
        self.sent, self.last = self.sent + 1, last
        self._transmit(message, now_ms)

    def receive(self, packet: Packet, now_ms: float) -> list[Batch]:
        return [Batch(packet.stamp, packet.message, packet.last)]

    def tick(self, now_ms: float) -> None:
        self.station.tally.resent += 1
        self._transmit(None, now_ms)

    def save(self) -> dict[str, Any]:
        return {"sent": self.sent, "last": self.last}

    def restore(self, saved: dict[str, Any]) -> None:
        self.sent, self.last = saved["sent"], saved["last"]

    def restarted(self, now_ms: float) -> None:
        self.due_ms = now_ms if self.sent else math.inf

    def _transmit(self, message: Floats | None, now_ms: float) -> None:
        station = self.station
        station.outbox.append(
            Packet(
                station.group, self.peer, station.incarnation, 0, 0,
                stamp=self.sent - 1, last=self.last, message=message,
            )
        )  # fmt: skip
        size = 0 if message is None else message.nbytes
        self.due_ms = now_ms + station.timing.patience_ms(self.peer, size)
