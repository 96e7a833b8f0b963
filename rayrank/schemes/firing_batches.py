"""The message of the firing schemes, as one array of floats.

It opens with the number of pushes and of requests, and goes on in pairs of a page and a number:

1. pushes and replies: a page of the receiver, and the value moved to it in the batch;
2. pull requests: a page of the sender, and a step of the next batch in which it will initiate;
3. stop notices: a page of the sender, and its final value. From the next batch on, the receiver
   fires that page's links to it, and draws its coins. A notice for page -1 takes back all the
   earlier ones.

A page is named by its position in the border between the two groups.
"""

from typing import NamedTuple

import numpy as np

from rayrank.arrays import Flags, Floats, Ints
from rayrank.compiled import kernel
from rayrank.schemes.coins import Schedule, find
from rayrank.schemes.firing_steps import Ends

_HEADER = 2
_ALL_PAGES = -1


class Rim(NamedTuple):
    """The shard's borders. The fields are those of `Shard`."""

    ghost_starts: Ints
    starts: Ints
    pages: Ints
    is_target: Flags


class Outbox(NamedTuple):
    """What a message is made from."""

    own: Ends
    ghosts: Ends
    told: Flags  # for each page of the rim, whether its stop notice has gone
    coming: Schedule  # who initiates in the next batch


class Inbox(NamedTuple):
    """Where a message lands."""

    ghosts: Ends
    late: Floats
    step: int


@kernel
def pack(rim: Rim, neighbour: int, outbox: Outbox) -> Floats:
    """Empty the flow bound for a neighbour into a message, with requests and notices."""
    own, ghosts, told, coming = outbox
    first_ghost, end_ghost = rim.ghost_starts[neighbour], rim.ghost_starts[neighbour + 1]
    first, end = rim.starts[neighbour], rim.starts[neighbour + 1]
    pairs_max = end_ghost - first_ghost + end - first + coming.starts[-1] - coming.starts[0]
    message = np.empty(_HEADER + 2 * pairs_max)
    size = _HEADER

    for ghost in range(first_ghost, end_ghost):
        if ghosts.flow[ghost] != 0 and ghosts.stopped_at[ghost] < 0:
            message[size], message[size + 1] = ghost - first_ghost, ghosts.flow[ghost]
            size += 2
        ghosts.flow[ghost] = 0.0
    message[0] = (size - _HEADER) // 2

    border = rim.pages[first:end]
    for offset in range(len(coming.starts) - 1):
        for page in coming.pages[coming.starts[offset] : coming.starts[offset + 1]]:
            position = find(border, page) if own.stopped_at[page] < 0 else -1
            if position >= 0 and rim.is_target[first + position]:
                message[size], message[size + 1] = position, offset
                size += 2
    message[1] = (size - _HEADER) // 2 - message[0]

    for position in range(len(border) if len(told) else 0):
        page = border[position]
        if own.stopped_at[page] >= 0 and not told[first + position]:
            told[first + position] = True
            own.crosses[page] = False
            message[size], message[size + 1] = position, own.x[page]
            size += 2
    return message[: size if size > _HEADER else 0]


def with_retraction(message: Floats) -> Floats:
    """`message`, with its notices replacing all the earlier ones."""
    message = message if len(message) else np.zeros(_HEADER)
    return np.insert(message, _HEADER + 2 * int(message[0] + message[1]), (_ALL_PAGES, 0))


@kernel
def unpack(rim: Rim, neighbour: int, inbox: Inbox, message: Floats) -> Ints:
    """Apply a message's value and notices. Return its requests, as offset x ghosts + ghost."""
    ghosts, late, step = inbox
    first_ghost, first = rim.ghost_starts[neighbour], rim.starts[neighbour]
    first_request = _HEADER + 2 * int(message[0])
    first_notice = first_request + 2 * int(message[1])
    for at in range(_HEADER, first_request, 2):
        late[rim.pages[first + int(message[at])]] += message[at + 1]
    for at in range(first_notice, len(message), 2):
        if message[at] == _ALL_PAGES:
            for ghost in range(first_ghost, rim.ghost_starts[neighbour + 1]):
                ghosts.stopped_at[ghost], ghosts.crosses[ghost] = -1, False
            continue
        ghost = first_ghost + int(message[at])
        ghosts.x[ghost], ghosts.stopped_at[ghost] = message[at + 1], step
        ghosts.crosses[ghost] = True
    requests = np.empty(int(message[1]), np.int64)
    for index in range(len(requests)):
        at = first_request + 2 * index
        requests[index] = int(message[at + 1]) * len(ghosts.x) + first_ghost + int(message[at])
    return requests


@kernel
def schedule_requests(requests: Ints, ghosts: int, steps: int) -> tuple[Ints, Ints]:
    """Sort requests by step, into the fields of a `Schedule`. Those past `steps` are dropped."""
    starts = np.zeros(steps + 2, np.int64)
    for request in requests:
        if request // ghosts < steps:
            starts[request // ghosts + 2] += 1
    for offset in range(2, steps + 2):
        starts[offset] += starts[offset - 1]
    callers = np.empty(starts[-1], np.int32)
    for request in requests:
        offset = request // ghosts
        if offset < steps:
            callers[starts[offset + 1]] = request % ghosts
            starts[offset + 1] += 1
    return starts[:-1], callers
