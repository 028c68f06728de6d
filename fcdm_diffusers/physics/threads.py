"""Sharing a compiled loop among threads. torch's own spin for milliseconds after each operation, and hinder them."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch

_T = TypeVar("_T")
_R = TypeVar("_R")
_for_loops: ContextVar[int] = ContextVar("threads_for_loops", default=0)


def loop_threads() -> int:
    """As many as torch has, or as `loops_alone` was given."""
    return _for_loops.get() or torch.get_num_threads()


@contextmanager
def loops_alone(threads: int) -> Iterator[None]:
    """Give the compiled loops so many threads, and torch one."""
    before, token = torch.get_num_threads(), _for_loops.set(threads)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _for_loops.reset(token)


def side_by_side(work: Callable[[_T], _R], items: Iterable[_T], threads: int) -> Iterator[_R]:
    """The results in order, without gradients, from `threads` of which each computes alone."""
    inferring = torch.is_inference_mode_enabled()

    def run(item: _T) -> _R:
        with torch.inference_mode(inferring), torch.no_grad():
            return work(item)

    with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        yield from pool.map(run, items)


def share_out(work: Callable[[range], None], count: int, least: int = 1) -> None:
    """Call `work` with runs of `range(count)`, of `least` or more. A thread that is held up takes fewer of them."""
    if (threads := min(loop_threads(), count // least)) <= 1:
        return work(range(count))
    shares = min(count // least, 2 * threads)
    runs = iter([range(count * share // shares, count * (share + 1) // shares) for share in range(shares)])

    def take() -> None:
        for run in runs:
            work(run)

    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(take) for _ in range(threads - 1)]
        take()
    for helper in helpers:
        helper.result()
