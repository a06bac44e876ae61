"""Long work: how it reports its progress, and how it is shared among forks of this process.

A fork is safe only in a process that neuroctl owns, since a host program may have threads and devices of its own. So
the command line allows it, and everywhere else the tasks run one after another.
"""

import gc
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from neuroctl.common.errors import NeuroctlError

# Called with the name of a stage and the share of it that is done.
Progress = Callable[[str, float], None]
Value = TypeVar("Value")


def silent(stage: str, share: float) -> None:
    """Report nothing."""


Task = Callable[[Progress], Value]
_MOST_WORKERS = 4
_workers = 1


def allow_forks() -> None:
    global _workers
    if sys.platform == "linux":  # the system libraries of macOS do not survive a fork
        _workers = min(len(os.sched_getaffinity(0)), _MOST_WORKERS)


def limit_forks(jobs: int | None) -> None:
    global _workers
    _workers = min(_workers, jobs or _workers)


def can_fork() -> bool:
    return _workers > 1


def all_of(
    tasks: Sequence[Task[Value]], progress: Progress, meanwhile: Callable[[], object] | None = None
) -> list[Value]:
    """Return the tasks' values in order. Put the longest first. `meanwhile` is run here, if that costs no time.

    A refusal in a fork is raised here. A task that fails in any other way is run again here, for its traceback.
    """
    outcomes: dict[int, Value | NeuroctlError] = {}
    if can_fork() and len(tasks) + bool(meanwhile) > 1:
        with _forks(tasks, min(_workers, len(tasks))) as pipes:
            if meanwhile:
                meanwhile()
            outcomes = dict(_finished(pipes, progress))
    values = []
    for number, task in enumerate(tasks):
        outcome = outcomes[number] if number in outcomes else task(progress)
        if isinstance(outcome, NeuroctlError):
            raise outcome
        values.append(outcome)
    return values


@contextmanager
def _forks(tasks: Sequence[Task[Any]], count: int) -> Iterator[list[Connection]]:
    context = multiprocessing.get_context("fork")
    taken = context.Value("i", 0)
    gc.freeze()  # a search for garbage would make each fork copy all that it shares
    pipes = []
    processes = []
    try:
        for _ in range(count):
            ours, theirs = context.Pipe(duplex=False)
            pipes.append(ours)
            process = context.Process(target=_work, args=(tasks, taken, theirs, pipes))
            process.start()
            processes.append(process)
            theirs.close()
        yield pipes
    finally:
        for process in processes:
            process.kill()
            process.join()


def _work(tasks: Sequence[Task[Any]], taken: Any, pipe: Connection, parents_ends: Sequence[Connection]) -> None:
    global _workers
    _workers = 1
    for end in parents_ends:
        end.close()  # so that a write fails once the parent is gone
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        while True:
            with taken.get_lock():
                number = taken.value
                taken.value += 1
            if number >= len(tasks):
                break
            with warnings.catch_warnings(record=True) as caught:
                try:
                    outcome = tasks[number](lambda *step: pipe.send((None, step)))
                except NeuroctlError as error:
                    outcome = error
            pipe.send((number, (outcome, [each.message for each in caught])))
    finally:
        os._exit(0)  # the parent's buffers and exit handlers are not this copy's to run


def _finished(pipes: list[Connection], progress: Progress) -> Iterator[tuple[int, Any]]:
    open_pipes = list(pipes)
    while open_pipes:
        for pipe in wait(open_pipes):
            assert isinstance(pipe, Connection)
            try:
                number, content = pipe.recv()
            except (EOFError, OSError):
                open_pipes.remove(pipe)
                continue
            if number is None:
                progress(*content)
                continue
            outcome, messages = content
            for message in messages:
                warnings.warn(message, stacklevel=2)
            yield number, outcome
