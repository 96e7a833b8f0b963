"""Two plug-ins by which pages find the mean of their start values.

Each page holds a mass and a weight, and keeps passing a part of both to a random neighbour. While
the totals of the two stay as they began, every page's mass / weight tends to the mean.
"""

import rayrank


class PushSum(rayrank.Page):
    """A message holds the part that is passed on, so losing it changes the totals."""

    ranks = False
    exponential = True

    mass: float
    weight: float

    class Message:
        mass: float
        weight: float

    class Params:
        keep: float = 0.5

    def on_start(self):
        self.mass, self.weight = self.start, 1.0

    def on_tick(self):
        if self.out_degree:
            give = 1 - self.params.keep
            self.pass_on(self.random_out_link(), give * self.mass, give * self.weight)
            self.mass *= self.params.keep
            self.weight *= self.params.keep

    def pass_on(self, link, mass, weight):
        self.send(link, mass=mass, weight=weight)

    def on_message(self, message):
        self.mass += message.mass
        self.weight += message.weight

    def estimate(self):
        return self.mass / self.weight


class LossProofPushSum(PushSum):
    """A message holds all that its link was ever passed, so the next makes up for a lost one."""

    class Link:
        mass: float  # the total that was passed to an out-link, or taken from an in-link
        weight: float

    def pass_on(self, link, mass, weight):
        total = self.link(link)
        total.mass += mass
        total.weight += weight
        self.send(link, mass=total.mass, weight=total.weight)

    def on_message(self, message):
        taken = self.link(message.link)
        if message.weight > taken.weight:  # the total weight only grows, so this one is news
            self.mass += message.mass - taken.mass
            self.weight += message.weight - taken.weight
            taken.mass, taken.weight = message.mass, message.weight
