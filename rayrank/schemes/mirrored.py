"""The base of schemes in which a page reads the latest known values of its in-neighbours."""

import numpy as np

from rayrank.arrays import Floats
from rayrank.schemes.base import Scheme
from rayrank.schemes.settings import Settings
from rayrank.sharding.shard import Shard


class Mirrored(Scheme):
    """Keeps the own pages' values, followed by a copy of the ghosts' that messages refresh."""

    state = ("values",)
    absolute = True
    exponential = True

    def __init__(self, shard: Shard, settings: Settings, unheard: float) -> None:
        super().__init__(shard, settings)
        self.values = np.concatenate([shard.start, np.full(len(shard.ghosts), unheard)])
        self._exports, self._imports = {}, {}
        for peer in shard.peers.tolist():
            border = shard.border(peer)
            self._exports[peer] = border.exports
            self._imports[peer] = border.imports + len(shard.pages)

    def send(self, peer: int) -> Floats | None:
        exports = self._exports[peer]
        return self.values[exports] if len(exports) else None

    def receive(self, peer: int, message: Floats) -> None:
        self.values[self._imports[peer]] = message

    def estimate(self) -> Floats:
        return self.values[: len(self.shard.pages)]
