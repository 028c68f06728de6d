"""The processes that share a volume, as accelerate, torchrun or mpirun started them."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class ProcessGroup:
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1  # the processes on this machine

    def on_each(self, work: Callable[[], _Result]) -> list[_Result]:
        """Run `work` in every process and wait for all results. An error for the user in one is raised in all."""
        if self.size == 1:
            return [work()]
        import torch.distributed

        result, failure = None, None
        try:
            result = work()
        except (ValueError, OSError) as error:
            failure = error
        outcomes: list[Any] = [None] * self.size
        try:
            torch.distributed.all_gather_object(outcomes, (result, failure and str(failure)))
        except RuntimeError as error:
            raise failure or OSError("Another process has stopped. The same command resumes the work.") from error
        if failure:
            raise failure
        for rank, (_, message) in enumerate(outcomes):
            if message:
                raise OSError(f"Process {rank} stopped: {message}")
        return [result for result, _ in outcomes]

    def on_main(self, work: Callable[[], _Result]) -> _Result:
        """Run `work` in the first process alone, and give its result to all."""
        results: list[Any] = self.on_each(lambda: work() if self.rank == 0 else None)
        return results[0]


_JOINED: ContextVar[ProcessGroup | None] = ContextVar("joined", default=None)


@contextmanager
def join_process_group() -> Iterator[ProcessGroup]:
    """It may be nested, for several runs in a row: a group that was left cannot be joined again."""
    if (joined := _JOINED.get()) is not None:
        yield joined
        return
    sizes = ("WORLD_SIZE", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
    if all(os.environ.get(name, "1") in ("", "1") for name in sizes) or not (
        "MASTER_ADDR" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ
    ):
        yield ProcessGroup()
        return
    from accelerate import PartialState

    # Only small messages pass between the processes, so the CPU backend serves with GPUs too. Some wait for hours.
    state = PartialState(cpu=True, timeout=timedelta(days=30))
    try:
        local_rank = _first_set("LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID")
        local_size = _first_set("LOCAL_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")
        _JOINED.set(group := ProcessGroup(state.process_index, state.num_processes, local_rank, local_size or 1))
        yield group
        # gloo's threads free the last message's tensors late, and abort if Python is closing by then. This has none.
        with suppress(RuntimeError):
            state.wait_for_everyone()
    finally:
        _JOINED.set(None)
        state.destroy_process_group()


def _first_set(*names: str) -> int:
    return int(next(filter(None, map(os.environ.get, names)), 0))
