"""The signals that would end or suspend the process while a rig is driven. Each becomes a request to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_ALWAYS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")
# A program may have a use of its own for these.
_UNLESS_HANDLED = ("SIGTTIN", "SIGTTOU", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU")


class Abandoned(BaseException):
    """Raised in the main thread, to get it out of a call that does not return."""


class Signals:
    """A signal only sets `number`, so that it cannot cut an exchange with a device in two."""

    def __init__(self) -> None:
        self.number: int | None = None
        self.impatient = True  # whether a second signal raises KeyboardInterrupt
        self._catches_interrupts = False
        self._may_abandon = False
        self._abandoning = False

    def _handle(self, number: int, _: Any) -> None:
        if self._abandoning:
            self._abandoning = False
            if self._may_abandon:
                raise Abandoned
        elif self.number is None:
            self.number = number
        elif self.impatient:
            raise KeyboardInterrupt

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Only the main thread can catch signals."""
        with ExitStack() as restore:
            if threading.current_thread() is threading.main_thread():
                for number in _to_catch():
                    restore.callback(signal.signal, number, signal.signal(number, self._handle))
                    self._catches_interrupts |= number == signal.SIGINT
            yield

    @contextmanager
    def abandonable(self) -> Iterator[None]:
        """Within this block, `abandon` ends the block, wherever the main thread is stuck."""
        try:
            self._may_abandon = True
            yield
        except Abandoned:
            pass
        finally:
            self._may_abandon = False

    def abandon(self) -> None:
        if self._catches_interrupts and self._may_abandon and hasattr(signal, "pthread_kill"):
            self._abandoning = True
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def _to_catch() -> Iterator[int]:
    for name in (*_ALWAYS, *_UNLESS_HANDLED):
        if number := getattr(signal, name, None):
            handler = signal.getsignal(number)
            if handler == signal.SIG_DFL or (name in _ALWAYS and handler not in (signal.SIG_IGN, None)):
                yield number
