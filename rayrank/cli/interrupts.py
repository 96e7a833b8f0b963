"""Ctrl-C as a request to stop, so that a command can still show what it reached."""

import _thread
import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rayrank.cli.terminal import INTERRUPTED

# After Ctrl-C: how long the work has to give its results, and then to tidy up. A busy machine
# needs the rest of the promised 10 seconds to end the process.
_STOP_SECONDS, _TIDY_SECONDS = 5.0, 3.0
_SHOW_CURSOR = b"\x1b[?25h"

_keeping_time = threading.Event()


class Interrupts:
    """Ctrl-C ends the command at once only if there are no results yet, or if it is repeated.

    Work that does not stop when asked is interrupted, and in the end the process just exits.
    """

    def __init__(self) -> None:
        self.requested = False
        self.has_results = False
        self._raised = False

    @contextmanager
    def caught(self) -> Iterator[None]:
        usual = signal.getsignal(signal.SIGINT)
        if usual in (signal.SIG_IGN, None) or threading.current_thread() != threading.main_thread():
            yield
            return
        signal.signal(signal.SIGINT, self._interrupt)
        try:
            with ending_soon_after_ctrl_c():
                yield
        except Exception:
            if self._raised:  # compiled code and imports turn it into errors of their own
                raise KeyboardInterrupt from None
            raise
        finally:
            signal.signal(signal.SIGINT, usual)

    def _interrupt(self, *_: Any) -> None:
        patient = self.has_results and not self.requested
        self.requested = True
        if not patient:
            self._raised = True
            raise KeyboardInterrupt


@contextmanager
def ending_soon_after_ctrl_c() -> Iterator[None]:
    """A thread keeps the time, since no handler runs while a kernel or a call to Ray does.

    Blocks may nest, and then share the outer one's deadline.
    """
    if _keeping_time.is_set() or threading.current_thread() != threading.main_thread():
        yield
        return
    signals, alarm = socket.socketpair()
    alarm.setblocking(False)
    left, main = threading.Event(), threading.get_ident()

    def keep_time() -> None:
        while (number := signals.recv(1)) and number[0] != signal.SIGINT:
            pass
        if left.wait(_STOP_SECONDS):
            return
        if hasattr(signal, "pthread_kill"):  # a real signal also ends a sleep
            signal.pthread_kill(main, signal.SIGINT)
        else:
            _thread.interrupt_main()
        if not left.wait(_TIDY_SECONDS):
            with suppress(OSError):  # not through the stream, whose lock may be held
                tidying = _SHOW_CURSOR + b"\n" if os.isatty(2) else b""
                os.write(2, tidying + b"Interrupted.\n")
            os._exit(INTERRUPTED)

    usual = signal.set_wakeup_fd(alarm.fileno(), warn_on_full_buffer=False)
    timekeeper = threading.Thread(target=keep_time, daemon=True)
    timekeeper.start()
    _keeping_time.set()
    try:
        yield
    finally:
        _keeping_time.clear()
        left.set()
        signal.set_wakeup_fd(usual)
        alarm.close()
        timekeeper.join()
        signals.close()
