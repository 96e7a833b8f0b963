"""Sorting a window's messages: by page with a counting sort, and each page's by time and sender."""

from typing import Any

import numpy as np

from rayrank.compiled import in_place, kernel
from rayrank.pages.calendar import (
    CHUNK_ROWS,
    FIRST,
    ROWS,
    as_word,
    copy_row,
    detach,
    file_row,
    release,
)
from rayrank.pages.layout import ARRIVAL, LOW, ORDER, ROUTE, WAKE, Calendar, Inbox

_RUN = 24  # so many rows are sorted by insertion, and longer lists by merging such runs


@in_place
def fill_inbox(context: Any, calendar: Calendar, inbox: Inbox, bucket: int, until: float) -> None:
    """Take from the bucket the rows that arrive before `until`, and list their pages."""
    pool, fill, width, limit = calendar.pool, inbox.fill, context.width, as_word(until)
    active = 0
    chunk, left = calendar.buckets[bucket, FIRST], calendar.buckets[bucket, ROWS]
    while left > 0:
        for row in range(chunk * CHUNK_ROWS, chunk * CHUNK_ROWS + min(left, CHUNK_ROWS)):
            if pool[np.uint64(row * width + ARRIVAL)] < limit:
                route = pool[np.uint64(row * width + ROUTE)]
                page = np.uint64(route >> 32)
                before = fill[page]
                inbox.active[np.uint64(active)] = page
                active += before == 0
                fill[page] = before + (before == 0) + (route & LOW != WAKE)
        chunk, left = calendar.next_chunk[chunk], left - CHUNK_ROWS

    if 16 * active > len(fill):  # pages in their own order are kinder to the cache
        active = 0
        for page in range(np.uint64(len(fill))):  # type: ignore[assignment]
            inbox.active[np.uint64(active)] = page
            active += fill[page] > 0
    total = 1
    for index in range(active):
        page = np.uint64(inbox.active[index])
        fill[page], total = total, total + fill[page] - 1

    chunk, left = detach(calendar, bucket)
    while left > 0:
        for row in range(chunk * CHUNK_ROWS, chunk * CHUNK_ROWS + min(left, CHUNK_ROWS)):
            at = row * width
            arrival, route = pool[np.uint64(at + ARRIVAL)], pool[np.uint64(at + ROUTE)]
            if arrival >= limit:
                file_row(context, calendar, pool, at)
            elif route & LOW != WAKE:
                page = np.uint64(route >> 32)
                place = fill[page] - 1
                fill[page] += 1
                copy_row(inbox.rows, place * width, pool, at, width)
        chunk, left = release(context, calendar, chunk), left - CHUNK_ROWS
    context.active_count, context.next_active, context.cursor = active, 0, 0
    context.inbox_rows = total - 1


@kernel(forceinline=True)
def _follows(inbox: Inbox, time: int, row: int, other_time: int, other_row: int) -> bool:
    if time != other_time:
        return time > other_time
    return inbox.rows[np.uint64(row + ORDER)] > inbox.rows[np.uint64(other_row + ORDER)]


@kernel(forceinline=True)
def sort_rows(inbox: Inbox, first: int, end: int) -> None:
    """Sort that part of `times` and `order`."""
    times, order = inbox.times, inbox.order
    run = first
    while run < end:
        for index in range(run + 1, min(run + _RUN, end)):
            time, row, place = times[np.uint64(index)], order[np.uint64(index)], index
            while place > run:
                before = np.uint64(place - 1)
                if not _follows(inbox, times[before], order[before], time, row):
                    break
                times[np.uint64(place)], order[np.uint64(place)] = times[before], order[before]
                place -= 1
            times[np.uint64(place)], order[np.uint64(place)] = time, row
        run += _RUN
    if end - first > _RUN:
        _merge_runs(inbox, first, end)


@in_place
def _merge_runs(inbox: Inbox, first: int, end: int) -> None:
    times, order, left_times, left_order = (
        inbox.times, inbox.order, inbox.spare_times, inbox.spare_order,
    )  # fmt: skip
    size = _RUN
    while size < end - first:
        for low in range(first, end - size, 2 * size):
            right, high = low + size, min(low + 2 * size, end)
            if not _follows(inbox, times[right - 1], order[right - 1], times[right], order[right]):
                continue
            for left in range(size):
                left_times[left], left_order[left] = times[low + left], order[low + left]
            left, to = 0, low
            while left < size:
                time, row = left_times[left], left_order[left]
                if right < high and _follows(inbox, time, row, times[right], order[right]):
                    time, row = times[right], order[right]
                    right += 1
                else:
                    left += 1
                times[to], order[to] = time, row
                to += 1
        size *= 2
