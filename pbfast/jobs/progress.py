"""How far a job has come."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any


class Progress:
    """Counts the stored bytes that are done, for a callback that takes (done, total).

    Every thread reports here after each piece, so this is also where they learn to stop.
    """

    def __init__(self, total: int = 0, report: Callable[[int, int], None] | None = None) -> None:
        self._total, self._report, self._done = total, report, 0.0
        self._start, self._cancelled = 0.0, False
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process counts for nobody."""
        return Progress, ()

    def start_pass(self, done: float) -> None:
        self._done = self._start = done

    def restart(self) -> None:
        self._done = self._start

    def cancel(self) -> None:
        self._cancelled = True

    def advance(self, amount: float) -> None:
        with self._lock:
            if self._cancelled:
                raise CancelledError
            self._done += amount
            if self._report is not None:
                self._report(min(max(int(self._done), 0), self._total), self._total)
