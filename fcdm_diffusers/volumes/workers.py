"""Worker processes on one machine. They compute and save; the process that started them reads the scan for all."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.context import BaseContext
from typing import Any

from threadpoolctl import threadpool_limits

from ..io.machine import reuse_freed_memory
from ..io.scan import Slices

Read = Callable[[range], list[Slices]]  # one for each row
# Called with the worker's number, a function that reads rows, and one to call for each finished row.
Work = Callable[[int, Read, Callable[[], None]], None]


class Schedule:
    """Gives each worker an equal run of `rows`. One that is done takes over the end of the longest run that is left.

    Args:
        rows: ascending detector rows.
        restart_cost: the work, in rows, of starting a run, whose margins have to be computed again.
        context: of the processes that share this schedule, if there are several.
    """

    def __init__(self, rows: Sequence[int], workers: int, restart_cost: int, context: BaseContext | None = None):
        self._rows, self._restart_cost = rows, restart_cost
        edges = [len(rows) * worker // workers for worker in range(workers + 1)]
        # For each worker, the place in `rows` of the next row that it will begin, and of the first that is not its own.
        self._next: Any = context.RawArray("q", edges[:-1]) if context else edges[:-1]
        self._stop: Any = context.RawArray("q", edges[1:]) if context else edges[1:]
        self._lock: AbstractContextManager = context.Lock() if context else nullcontext()

    def next_run(self, worker: int) -> range:
        """Consecutive rows for `worker` to `claim` one by one. Empty when nothing is worth starting."""
        with self._lock:
            if self._next[worker] == self._stop[worker]:
                left = [stop - first for first, stop in zip(self._next, self._stop, strict=True)]
                busiest, taken = left.index(max(left)), (max(left) - self._restart_cost) // 2
                if taken < 1:
                    return range(0)
                self._next[worker], self._stop[worker] = self._stop[busiest] - taken, self._stop[busiest]
                self._stop[busiest] -= taken
            rows = self._rows[self._next[worker] : self._stop[worker]]
        return range(rows[0], rows[0] + sum(row - rows[0] == place for place, row in enumerate(rows)))

    def claim(self, worker: int) -> bool:
        """Whether the next row of its run is still the worker's. If so, no other will take it."""
        with self._lock:
            if self._next[worker] == self._stop[worker]:
                return False
            self._next[worker] += 1
            return True


@contextmanager
def one_thread() -> Iterator[None]:
    """Thread pools spin while they wait, which is ruinous beside other work, and their size changes sums' last bits."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)


def start_context(on_cpu: bool) -> Any:
    """A fork inherits the imports and the model. CUDA and macOS's libraries break in one, and Windows has none."""
    import torch

    forks = on_cpu and sys.platform == "linux" and not torch.cuda.is_initialized()  # as a check that failed leaves it
    return multiprocessing.get_context("fork" if forks else "spawn")


def start(process: Any) -> None:
    with warnings.catch_warnings():  # It touches nothing that another thread of ours could hold locked.
        warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
        process.start()


def run_workers(work: Work, count: int, context: Any, read: Read, finished: Callable[[], None]) -> None:
    """Run `work` in `count` processes until all are done. If one fails or dies, or this one does, all of them end."""
    workers: dict[Any, Any] = {}
    try:
        for number in range(count):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(work, number, theirs), daemon=True)
            with theirs:
                start(process)
            workers[ours] = process
        busy = list(workers)
        while busy:
            for pipe in wait(busy):
                if not _answer(pipe, workers[pipe], read, finished):
                    busy.remove(pipe)
    finally:
        for process in workers.values():
            process.kill()
        for pipe, process in workers.items():
            process.join()
            pipe.close()


def _answer(pipe: Any, process: Any, read: Read, finished: Callable[[], None]) -> bool:
    """Deal with one message, and return whether more will come."""
    try:
        kind, content = pipe.recv()
    except (EOFError, OSError) as error:
        raise ChildProcessError(_cause_of_death(process)) from error
    if kind == "read":
        rows = read(content)
        with suppress(ConnectionError):  # the next look at the pipe tells of the death
            pipe.send(rows)
    elif kind == "finished":
        finished()
    elif kind == "warning":
        warnings.warn(content, stacklevel=1)
    elif kind == "error":
        raise content
    return kind != "end"


def _cause_of_death(process: Any) -> str:
    process.join(5)
    if (process.exitcode or 0) < 0:
        return (
            f"A worker (process {process.pid}) was ended by signal {-process.exitcode}, "
            f"{signal.strsignal(-process.exitcode)}. If memory ran out, give fewer --workers"
        )
    return (
        f"A worker (process {process.pid}) ended with status {process.exitcode}. Where workers cannot be forked, a "
        "script must start them under `if __name__ == '__main__':`. --workers 1 does without them"
    )


def _serve(work: Work, number: int, pipe: Connection) -> None:
    follow_parent()
    reuse_freed_memory()
    sending = threading.Lock()

    def send(kind: str, content: object = None) -> None:
        with sending, suppress(ConnectionError):
            pipe.send((kind, content))

    def read(rows: range) -> list[Slices]:
        send("read", rows)
        return pipe.recv()

    warnings.showwarning = lambda message, category, *_, **__: send("warning", _portable(message, UserWarning))
    try:
        with one_thread():
            work(number, read, lambda: send("finished"))
        send("end")
    except Exception as error:
        failure = _portable(error, RuntimeError)
        failure.add_note(f"In worker {number}:\n{traceback.format_exc()}")
        send("error", failure)


def _portable(exception: Any, instead: type[Exception]) -> Exception:
    """Not every exception can be rebuilt from its pickle."""
    try:
        return pickle.loads(pickle.dumps(exception))
    except Exception:
        return instead(repr(exception))


def follow_parent() -> None:
    """Leave Ctrl-C, which reaches all processes, to the parent, and end when that does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
