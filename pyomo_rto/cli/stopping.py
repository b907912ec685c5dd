"""Stop a loop on Ctrl-C or SIGTERM without leaving a move half-made."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Stop:
    """Inside its ``with`` block, a first signal only sets ``wanted``. A second interrupts."""

    def __init__(self) -> None:
        self.wanted = False
        self._idle = False
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Stop:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _handle(self, number: int, frame: Any) -> None:
        again, self.wanted = self.wanted, True
        if again or self._idle:
            raise KeyboardInterrupt

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Mark a wait in which nothing is lost, so that the first signal interrupts it."""
        self._idle = True
        try:
            if self.wanted:
                raise KeyboardInterrupt
            yield
        finally:
            self._idle = False
