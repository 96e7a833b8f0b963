"""Keeps each group's latest checkpoint outside its actor, for runs with no checkpoint folder.

The driver holds the bytes, unless the graph is too large for it. Then they stay in Ray's object
store, on the group's node and on one other.
"""

from functools import partial

import ray
from ray.exceptions import RayError

from rayrank.runtimes.ray.checkpoints import Copies
from rayrank.runtimes.ray.crew import TRANSFER_SECONDS, Crew, Member

_SMALL_BYTES = 2**20


class Keeper:
    def __init__(self, crew: Crew, driver_has_room: bool) -> None:
        self.latest: dict[int, Copies] = {}
        self._crew, self._driver_has_room = crew, driver_has_room
        self._copying: dict[ray.ObjectRef, tuple[Member, int, Copies]] = {}

    def take(self, member: Member, size: int) -> None:
        """Take the checkpoint that the member's actor has ready."""
        taken, checkpoint = member.actor.take_checkpoint.options(num_returns=2).remote()
        if self._driver_has_room or size <= _SMALL_BYTES:
            member.ask(checkpoint, self._keep, TRANSFER_SECONDS)
        else:
            member.ask(taken, partial(self._copy, checkpoint), TRANSFER_SECONDS)

    def poll(self) -> None:
        """Keep the checkpoints whose second copy has been made."""
        if not self._copying:
            return
        calls = list(self._copying)
        for call in ray.wait(calls, num_returns=len(calls), timeout=0)[0]:
            member, incarnation, copies = self._copying.pop(call)
            if member.incarnation == incarnation:
                try:
                    ray.get(call)
                except RayError:  # the other node died: one copy must do until the next
                    copies = copies[:1]
                self._keep(member, copies)

    def _copy(self, checkpoint: ray.ObjectRef, member: Member, _: bool) -> None:
        groups = self._crew.groups
        in_turn = groups[member.key :] + groups[: member.key]
        other = next((g for g in in_turn if g.running and g.node != member.node), None)
        if other is None:
            self._keep(member, [checkpoint])
        else:
            copied, copy = other.actor.copy_here.options(num_returns=2).remote(checkpoint)
            self._copying[copied] = (member, member.incarnation, [checkpoint, copy])

    def _keep(self, member: Member, copies: Copies) -> None:
        self.latest[member.key] = copies
        member.actor.checkpoint_is_safe.remote()
