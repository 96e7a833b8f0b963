"""Decentralized gradient descent: pages fit one linear model, and each knows one sample.

python examples/pages/gradient_descent.py
"""

import numpy as np

import rayrank

rng = np.random.default_rng(0)
FEATURES = rng.normal(size=(50, 3))
TARGETS = FEATURES @ [1.0, -2.0, 3.0] + rng.normal(size=50)
BEST = np.linalg.lstsq(FEATURES, TARGETS)[0]


class Descent(rayrank.Page):
    """At a tick, move toward the neighbours' models, and down the slope of the own sample."""

    ranks = False

    x: np.ndarray = np.zeros(3)

    class Message:
        x: np.ndarray = np.zeros(3)
        degree: int

    class Link:
        x: np.ndarray = np.zeros(3)  # the neighbour's model, as last heard
        weight: float

    class Params:
        step: float = 0.03

    def on_tick(self):
        sample = FEATURES[self.page]
        change = self.params.step * (TARGETS[self.page] - sample @ self.x) * sample
        for link in self.in_links:
            change += self.link(link).weight * (self.link(link).x - self.x)
        self.x += change
        for link in self.out_links:
            self.send(link, x=self.x, degree=self.out_degree)

    def on_message(self, message):
        heard = self.link(message.link)
        # Both ends find the same weight, so that no page's sample counts for more than another's.
        heard.x, heard.weight = message.x, 1 / (1 + max(self.in_degree, message.degree))

    def estimate(self):
        return self.x


def excess_loss(models):
    """The mean squared error of the pages' models on all samples, less that of the best model."""
    return np.mean((models @ FEATURES.T - TARGETS) ** 2) - np.mean((FEATURES @ BEST - TARGETS) ** 2)


vary = {"params.step": [0.003, 0.01, 0.03, 0.1, 0.2], "seed": range(5)}
keys = {"level": "pages", "runtime": "sim", "steps": 4000, "network": {"delay_ms": 5}}
sweep = rayrank.sweep("random:50", vary, scheme=Descent, measures={"excess": excess_loss}, **keys)
print(sweep.to_pandas().groupby("settings.params.step")["measures.excess"].median())
