"""What the command and the training scripts do around their work."""

import argparse
import io
import re
import sys
from collections.abc import Callable, Sequence

_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)e[-+]?\d+|-\d+\.", re.IGNORECASE)


def parse(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """Without `argv` the process is our own, and is set up for the work. A program that gives it is left as it is."""
    if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A file on Windows has no δ or →.
    # argparse takes -1e-3 for a flag, unless it starts with a space.
    words = [
        f" {word}" if _NEGATIVE_NUMBER.fullmatch(word) else word for word in (sys.argv[1:] if argv is None else argv)
    ]
    args = parser.parse_args(words)
    if argv is None:
        from ..io.machine import reuse_freed_memory

        reuse_freed_memory()
    return args


def status_of(name: str, work: Callable[[], object]) -> int:
    """Do the work, print what went wrong under the command's `name`, and return the exit status."""
    from ..io.limits import telling_of_memory

    try:
        with telling_of_memory():
            work()
    except (ValueError, OSError, ImportError, FloatingPointError) as error:
        print(f"{name}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"{name}: interrupted", file=sys.stderr)
        return 130
    return 0
