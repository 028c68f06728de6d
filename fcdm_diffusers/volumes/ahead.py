"""Work that a forked process does ahead, while this one imports diffusers and leaves the other cores idle."""

import os
import stat
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import TypeVar

from .workers import follow_parent, start

_T = TypeVar("_T")


@contextmanager
def begun(work: Callable[[], _T]) -> Iterator[Callable[[], _T]]:
    """Gives a stand-in for `work`, to be called at most once. For Linux.

    If the other process fails, warns or dies, the stand-in does the work itself, so that it fails and warns as ever.
    """
    context = get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(work, theirs), daemon=True)

    def result() -> _T:
        with suppress(EOFError, OSError):
            return ours.recv()
        return work()

    with ours:
        with theirs, suppress(OSError):
            start(process)
        try:
            yield result
        finally:
            if process.pid is not None:
                process.kill()
                process.join()


def _serve(work: Callable[[], object], pipe: Connection) -> None:
    follow_parent()
    with suppress(Exception), warnings.catch_warnings(record=True) as warned:
        _reopen_files()
        answer = work()
        if not warned:
            pipe.send(answer)


def _reopen_files() -> None:
    """A fork shares each file's position with its parent, whose next buffered read would be from the wrong place."""
    for number in map(int, os.listdir("/proc/self/fd")):
        if number > 2 and os.path.exists(path := f"/proc/self/fd/{number}") and stat.S_ISREG(os.stat(path).st_mode):
            own = os.open(path, os.O_RDONLY)
            os.lseek(own, os.lseek(number, 0, os.SEEK_CUR), os.SEEK_SET)
            os.dup2(own, number)
            os.close(own)
