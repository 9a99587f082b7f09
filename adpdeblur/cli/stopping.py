"""Ending a run early, in a way that lets each `finally` clear up."""

import signal
from typing import NoReturn

from adpdeblur.jobs.runtime.interrupts import STOP_SIGNALS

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
