"""Ctrl-C as a request to stop, so that a command can still show what it reached."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    """Ctrl-C ends the command at once only if there are no results yet, or if it is repeated."""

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
