"""A sign of life during steps whose length is not known."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

from tqdm import tqdm


@contextmanager
def ticking(doing: str, shown: bool) -> Iterator[None]:
    """Show what is being done and for how long, from its second second on. No thread is left, so workers may fork."""
    done = Event()

    def tick() -> None:
        while not done.wait(1):
            bar.update()

    with tqdm(desc=doing, bar_format="{desc}: {elapsed}", delay=1.5, leave=False, disable=not shown) as bar:
        (thread := Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()
