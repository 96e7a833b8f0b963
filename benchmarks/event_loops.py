"""The event loops that a researcher would write for two rules: one heap, in plain Python.

Each takes every page's out-neighbours, and returns its estimates and how many messages it sent.
Clocks are Poisson, times are in milliseconds, and every message takes 10 ± 5 ms.
"""

from heapq import heapify, heappop, heappush
from math import exp
from random import Random

from benchmarks.peers import DAMPING

DELAY_MS, JITTER_MS = 10.0, 5.0
_TICK, _VALUE, _REQUEST = range(3)
_LEAST, _SPAN = DELAY_MS - JITTER_MS, 2 * JITTER_MS


def simultaneous(targets: list[list[int]], rate: float, end_ms: float) -> tuple[list[float], int]:
    pages, dice = len(targets), Random(0)
    sources: list[list[int]] = [[] for _ in targets]
    for source, its_targets in enumerate(targets):
        for target in its_targets:
            sources[target].append(source)
    shares, rest = [1 / len(each) for each in targets], 1 / pages
    relaxation = 2 * rate * (1 - DAMPING) / DAMPING
    x, area, updated = [rest] * pages, [0.0] * pages, [0.0] * pages
    heap = [(dice.expovariate(rate), _TICK, page, 0.0) for page in range(pages)]
    heapify(heap)
    random, sent = dice.random, 0
    while heap[0][0] < end_ms:
        now, kind, page, content = heappop(heap)
        elapsed = now - updated[page]
        change = (rest - x[page]) * (1 - exp(-relaxation * elapsed))
        area[page] += rest * elapsed - change / relaxation
        value, updated[page], soonest = x[page] + change, now, now + _LEAST
        if kind == _VALUE:
            x[page] = value + content
        elif kind == _REQUEST:
            given = shares[page] * value
            heappush(heap, (soonest + _SPAN * random(), _VALUE, int(content), given))
            x[page], sent = value - given, sent + 1
        else:
            for source in sources[page]:
                heappush(heap, (soonest + _SPAN * random(), _REQUEST, source, page))
            given = shares[page] * value
            for target in targets[page]:
                heappush(heap, (soonest + _SPAN * random(), _VALUE, target, given))
            x[page], sent = 0.0, sent + len(sources[page]) + len(targets[page])
            heappush(heap, (now + dice.expovariate(rate), _TICK, page, 0.0))
    return [integral / time for integral, time in zip(area, updated, strict=True)], sent


def push_sum(targets: list[list[int]], rate: float, end_ms: float) -> tuple[list[float], int]:
    """Each page starts from its own number."""
    pages, dice = len(targets), Random(0)
    mass, weight = [float(page) for page in range(pages)], [1.0] * pages
    heap = [(dice.expovariate(rate), page, 0.0, 0.0) for page in range(pages)]
    heapify(heap)
    random, sent = dice.random, 0
    while heap[0][0] < end_ms:
        now, page, more_mass, more_weight = heappop(heap)
        if more_weight:
            mass[page] += more_mass
            weight[page] += more_weight
        else:
            half_mass = mass[page] = mass[page] / 2
            half_weight = weight[page] = weight[page] / 2
            target = targets[page][int(random() * len(targets[page]))]
            heappush(heap, (now + _LEAST + _SPAN * random(), target, half_mass, half_weight))
            heappush(heap, (now + dice.expovariate(rate), page, 0.0, 0.0))
            sent += 1
    return [m / w for m, w in zip(mass, weight, strict=True)], sent
