"""`rayrank.Page`: the program that every page runs. Built-in programs and plug-ins share it.

The methods here are compiled together with the user's, or run as plain Python with them. Names
that begin with an underscore are fields of the engine's context: see `shapes.py`.
"""

import math
from typing import TYPE_CHECKING, Any, ClassVar

from rayrank.graph.graph import Graph
from rayrank.pages import draws
from rayrank.pages.addresses import load_float, load_word, store_float
from rayrank.pages.layout import FIRST_LINK
from rayrank.pages.sources import remember_sources


class Page:
    """One page as a node of the network. Subclass it, and define `estimate` and some handlers.

    Annotated attributes are the page's state: `float`, `int`, `bool`, or a vector whose default,
    such as `np.zeros(3)`, gives its length. The nested classes `Message`, `Link` and `Params`
    declare in the same way what a message holds, what the page keeps for each link, and the
    scenario's `[params]`.
    """

    #: False if the estimates are not ranks. A run then reports their spread.
    ranks: ClassVar[bool] = True
    #: True if the estimates converge exponentially, so that runs have a tolerance by default.
    exponential: ClassVar[bool] = False
    default_update_probability: ClassVar[float] = 0.1
    #: Which of `update_probability`, `start` and `termination` it reads.
    uses: ClassVar[frozenset[str]] = frozenset({"update_probability", "start"})
    #: How many timers each page has, if the program defines `on_timer`.
    timers: ClassVar[int] = 4

    if TYPE_CHECKING:
        page: int  # its place in the whole graph, from 0
        pages: int
        out_degree: int
        in_degree: int
        start: float
        teleport: float
        damping: float
        rate: float  # λ: ticks in a millisecond of its own clock
        now: float  # the run's time, in milliseconds
        uptime: float  # by its own clock since `on_start`, without its pauses
        termination_delta: float
        termination_window: float  # in milliseconds; 0 without `[termination]`
        params: Any

        def send(self, to: int, **fields: Any) -> None:
            """Send a message along a link, or to a page that shares a link with this one."""

        def reply(self, message: Any, **fields: Any) -> None:
            """Send a message back along the link that `message` came on."""

        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...

    def __init_subclass__(cls) -> None:
        remember_sources(cls)

    @classmethod
    def check_graph(cls, graph: Graph) -> None:
        """Raise `InputError` if the program cannot work on this graph."""

    def on_start(self) -> None:
        """At time 0, and again after each crash."""

    def on_tick(self) -> None:
        """When the page's clock ticks."""

    def on_message(self, message: Any) -> None:
        """Beside its declared fields, a message has `link`, `sender` and `sent_at`."""

    def on_timer(self, timer: int) -> None:
        """When that timer runs out."""

    def estimate(self) -> Any:
        """The page's rank up to a common factor, or its value, which may be a vector."""
        raise NotImplementedError

    # Links

    @property
    def out_links(self) -> range:
        return range(FIRST_LINK, FIRST_LINK + self.out_degree)

    @property
    def in_links(self) -> range:
        first = FIRST_LINK + self.out_degree
        return range(first, first + self.in_degree)

    @property
    def links(self) -> range:
        return range(FIRST_LINK, FIRST_LINK + self.out_degree + self.in_degree)

    def is_out_link(self, link: int) -> bool:
        return self._number(link) < self.out_degree

    def link(self, link: int) -> Any:
        """What the page keeps for this link: the fields of the nested class `Link`."""
        number = self._number(link)
        place = number + (self._out_states if number < self.out_degree else self._in_states)
        self._link_at = self._links + place * self._link_bytes
        return self._link

    def share(self, link: int) -> float:
        """The part of its source's value that this link carries: a_ij."""
        number = self._number(link)
        source = self._own_number if number < self.out_degree else self._far_end(number)
        scale = load_float(self._scales + 8 * source)
        if self._weights:
            return scale * load_float(self._weights + 8 * (self._first_link + number))
        return scale

    def neighbour(self, link: int) -> int:
        """The page at the link's other end."""
        return load_word(self._places + 8 * self._far_end(self._number(link)))

    def random_out_link(self) -> int:
        """One of the out-links, all equally likely."""
        if not self.out_degree:
            raise IndexError("the page has no out-link to choose")
        return FIRST_LINK + int(self.random() * self.out_degree)

    def random_in_link(self) -> int:
        if not self.in_degree:
            raise IndexError("the page has no in-link to choose")
        return FIRST_LINK + self.out_degree + int(self.random() * self.in_degree)

    # Time and chance

    def set_timer(self, after_ms: float, timer: int = 0) -> None:
        """Call `on_timer` after so long by the page's clock, in place of any earlier setting."""
        if not 0 <= timer < self._timer_count:
            raise IndexError("no such timer: define `on_timer`, and set `timers` for more than 4")
        if not after_ms >= 0:
            raise ValueError("a timer's delay must be a number, 0 or more")
        self._check_not_estimating()
        store_float(self._timers + 8 * timer, self._now + after_ms / self._ms_per_step())
        self._is_changed = 1

    def cancel_timer(self, timer: int = 0) -> None:
        self.set_timer(math.inf, timer)

    def random(self) -> float:
        """A number in [0, 1), from the seed and the page."""
        self._program_draws += 1
        return draws.uniform(self._key, draws.PROGRAM, self._program_draws)

    def random_normal(self) -> float:
        """With mean 0 and deviation 1."""
        return draws.normal(self.random(), self.random())

    def stop(self) -> None:
        """Keep the estimate as it is now, and have no more events after this one."""
        self._check_not_estimating()
        self._stopped_at, self._is_changed = self._now, 1

    # What the methods above are made of

    def _ms_per_step(self) -> float:
        return self._step_ms * self._clock_rate

    def _check_not_estimating(self) -> None:
        if self._state_at == self._outbox:
            raise RuntimeError("`estimate` must change nothing: it cannot send, stop or set timers")

    def _far_end(self, number: int) -> int:
        return load_word(self._routes + 8 * (self._first_link + number)) >> 32

    def _number(self, link: int) -> int:
        """A link's position among the page's links."""
        number = link - FIRST_LINK
        if 0 <= number < self.out_degree + self.in_degree:
            return number
        return self._number_of_link_with(link)

    def _number_of_link_with(self, page: int) -> int:
        """The out-link to that page, or else the in-link from it."""
        for side in range(2):
            low = side * self.out_degree
            high = end = self.out_degree + side * self.in_degree
            while low < high:
                middle = (low + high) // 2
                if load_word(self._places + 8 * self._far_end(middle)) < page:
                    low = middle + 1
                else:
                    high = middle
            if low < end and load_word(self._places + 8 * self._far_end(low)) == page:
                return low
        raise LookupError("it named a page that it has no link with, or a link that it lacks")

    def _draft_for(self, to: int) -> Any:
        """The next row of the outbox, for `send` to fill in."""
        if self._draft_at >= self._outbox_end:
            self._check_not_estimating()
            raise OverflowError("it floods the network: one event sent far too many messages")
        draft = self._draft
        draft._route = self._number(to)
        self._draft_at += 8 * self._width
        return draft
