"""Random averaging (§4). The values come to agree if some page can reach all the others."""

from typing import Any

from rayrank.graph.graph import Graph
from rayrank.pages.page import Page
from rayrank.schemes import consensus


class Consensus(Page):
    """At each tick, values cross all the page's links, from source to target."""

    ranks = False
    exponential = True

    value: float

    class Message:
        value: float

    @classmethod
    def check_graph(cls, graph: Graph) -> None:
        consensus.Consensus.check_graph(graph)

    def on_start(self) -> None:
        self.value = self.start

    def on_tick(self) -> None:
        for link in self.links:  # along an in-link, a message is a request
            self.send(link, value=self.value)

    def on_message(self, message: Any) -> None:
        if self.is_out_link(message.link):
            self.reply(message, value=self.value)
        else:
            self.value = (self.value + message.value) / 2

    def estimate(self) -> float:
        return self.value
