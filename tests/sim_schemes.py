"""Plug-ins for groups, a sound one and some with the mistakes that users make."""

import numpy as np

import rayrank


class Jacobi(rayrank.Scheme):
    """The power method, relaxed. From step 7 on, the page at the place `spoils` is NaN."""

    state = ("values", "heard")
    absolute = exponential = True
    params = {"omega": 1.0, "bias": 0.0, "spoils": -1}  # noqa: RUF012

    def __init__(self, shard, settings):
        super().__init__(shard, settings)
        self.values, self.heard = shard.start.copy(), np.zeros(len(shard.ghosts))
        self.inner, self.inbound = shard.inner_matrix(), shard.inbound_matrix()

    def advance(self, first_step, steps):
        shard, params = self.shard, self.settings.params
        for step in range(first_step, first_step + steps):
            incoming = self.inner @ self.values + self.inbound @ self.heard
            new = shard.damping * incoming + (1 - shard.damping) * shard.teleport
            new[shard.pages == 0] += params["bias"]
            self.values = self.values + params["omega"] * (new - self.values)
            if step >= 7:
                self.values[shard.pages == params["spoils"]] = np.nan

    def send(self, peer):
        return self.values[self.shard.border(peer).exports]

    def receive(self, peer, message):
        self.heard[self.shard.border(peer).imports] = message

    def estimate(self):
        return self.values


class Forgetful(Jacobi):
    """Estimates by a moving average, which `state` leaves out."""

    def __init__(self, shard, settings):
        super().__init__(shard, settings)
        self.average = shard.start.copy()

    def advance(self, first_step, steps):
        super().advance(first_step, steps)
        self.average = self.values + 0.9**steps * (self.average - self.values)

    def estimate(self):
        return self.average


class Unseeded(Jacobi):
    def estimate(self):
        return self.values * np.random.default_rng().uniform(1, 1.1, len(self.values))


class Deaf(Jacobi):
    def receive(self, peer, message):
        pass
