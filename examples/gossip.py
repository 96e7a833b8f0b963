"""A plug-in scheme: damped gossip. Name it in a scenario as "gossip:Gossip".

In each step a page wakes with probability α. It works out what the power method would give it,

    new_i = damping * sum_j a_ij x_j + (1 - damping) * v_i,

from the latest values that it has heard, and moves most of the way there. The value of dangling
pages leaks away, which is harmless: rayrank normalises the estimate.
"""

import numpy as np

from rayrank import Scheme

STRIDE = 0.8  # the share of the way that a page moves


class Gossip(Scheme):
    state = ("values", "heard")  # what a checkpoint keeps; the rest is built again after a crash
    absolute = True  # a message replaces all earlier ones, so losing one does no harm
    exponential = True  # so a run stops at a tolerance by default

    def __init__(self, shard, settings):
        super().__init__(shard, settings)
        self.values = shard.start.copy()  # of the own pages
        self.heard = np.zeros(len(shard.ghosts))  # of other groups' pages
        self.inner = shard.inner_matrix()
        self.inbound = shard.inbound_matrix()
        self.in_links = (self.inner != 0).sum(axis=1) + (self.inbound != 0).sum(axis=1)
        self.borders = {peer: shard.border(peer) for peer in shard.peers.tolist()}

    def advance(self, first_step, steps):
        shard = self.shard
        from_outside = self.inbound @ self.heard
        for step in range(first_step, first_step + steps):
            awake = self.awake(step)
            incoming = self.inner @ self.values + from_outside
            new = shard.damping * incoming + (1 - shard.damping) * shard.teleport
            self.values[awake] += STRIDE * (new - self.values)[awake]
            self.values_sent += int(self.in_links[awake].sum())

    def awake(self, step):
        """The coins depend only on the seed, the group and the step, so a replay repeats them."""
        coins = np.random.default_rng([self.settings.seed, self.shard.group, step])
        return coins.random(len(self.values)) < self.settings.update_probability

    def send(self, peer):
        exports = self.borders[peer].exports
        return self.values[exports] if len(exports) else None

    def receive(self, peer, message):
        self.heard[self.borders[peer].imports] = message

    def estimate(self):
        return self.values
