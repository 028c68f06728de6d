"""Several renames that count as one. They are noted first, so that those which were cut short can be undone."""

import json
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

Rename = tuple[Path, Path]


def rename_all(leaving: list[Rename], coming: list[Rename], journal: Path, home: Path) -> None:
    """Move old files aside and drafts into their places. If the last draft does not get there, all are moved back.

    What was moved aside, or is still a draft, is then removed. Paths within `home` are noted relative to it.
    """

    def noted(path: Path) -> str:
        return os.fspath(path.relative_to(home) if path.is_relative_to(home) else path.absolute())

    with _undisturbed():
        try:
            with journal.open("w") as file:
                json.dump([[list(map(noted, pair)) for pair in pairs] for pairs in (leaving, coming)], file)
                file.flush()
                os.fsync(file.fileno())
            for source, target in leaving + coming:
                source.replace(target)
        finally:
            settle(journal, home)


def settle(journal: Path, home: Path) -> None:
    """Finish with the renames of a journal. It can be called again, however it was interrupted."""
    try:
        leaving, coming = ([(home / a, home / b) for a, b in pairs] for pairs in json.loads(journal.read_bytes()))
    except (FileNotFoundError, ValueError):  # It was cut short itself, so nothing has moved.
        leaving = coming = []
    if coming and os.path.lexists(coming[-1][0]):
        for source, target in reversed(leaving + coming):
            if os.path.lexists(target) and not os.path.lexists(source):
                target.replace(source)
    for spare in [*(draft for draft, _ in reversed(coming)), *(aside for _, aside in leaving)]:
        remove(spare)
    journal.unlink(missing_ok=True)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Ctrl-C, a closed terminal and a batch system's request to stop take effect afterwards."""
    names = ("SIGINT", "SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers, arrived = [getattr(signal, name) for name in names if hasattr(signal, name)], list[int]()
    handlers = {number: handler for number in numbers if (handler := signal.getsignal(number)) is not None}
    for number in handlers:
        signal.signal(number, lambda number, _: arrived.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in arrived:
            signal.raise_signal(number)
