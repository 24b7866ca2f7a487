"""Ends a run in good order when it is told to stop, or when the disk is full."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ghostfem.errors import SolveError

GO_ON = "run the same command with --resume to go on"


class DiskError(SolveError):
    """No other grid, and no other point of a sweep, would fare better."""

    @staticmethod
    def of(error: OSError, folder: Path) -> "DiskError":
        return DiskError(f"Cannot write to {folder}: {error.strerror}. Make room, then {GO_ON}.")


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Ctrl-C or SIGTERM sets the event, so that the step in hand can end. A second one stops at once."""
    stop = threading.Event()

    def request(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt(GO_ON)
        stop.set()

    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = {kind: signal.signal(kind, request) for kind in (signal.SIGINT, signal.SIGTERM) if in_main_thread}
    try:
        yield stop
    finally:
        for kind, handler in earlier.items():
            signal.signal(kind, handler)
