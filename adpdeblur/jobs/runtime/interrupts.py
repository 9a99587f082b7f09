"""Ending a run early, in a way that lets each `finally` clear up and cuts no step in two."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
SIGPIPE = 13  # Windows has closed pipes too, but no name for the signal


class Stopped(BaseException):
    """Not an Exception, which a job would take for its own failure."""

    def __init__(self, signal_number: int) -> None:
        self.signal_number = signal_number

    @property
    def status(self) -> int:
        """As a shell reports it: 130 for Ctrl-C."""
        return 128 + self.signal_number


def stop_on_signals() -> None:
    for number in STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # a shell makes background jobs deaf to Ctrl-C
            signal.signal(number, _stop)


def _stop(signal_number: int, frame: object) -> NoReturn:
    raise Stopped(signal_number)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back until the block is over."""
    if threading.current_thread() is not threading.main_thread():  # only that one receives signals
        yield
        return
    held: list[int] = []
    handlers = {number: signal.signal(number, lambda number, frame: held.append(number)) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
