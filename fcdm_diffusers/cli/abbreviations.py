"""argparse takes any unambiguous start of a flag, so a new flag could break a script. Here the older flag wins."""

import argparse
import re
import sys
from collections.abc import Iterable
from typing import Any

# The flags of the commands that read a scan, by the release that brought them.
_RELEASES = [
    "angle-column angle-range angle-units angles axes cache center csv darks data device endpoint entry flats from "
    "help init-from keep-odd-frames max-steps mixed-precision model output overwrite picture preset preview private "
    "projector push-to-hub ratios report-to rows samples seed set slices steps values views",
    "angle-key assume-still counts denoise detector-distance factor frames independent-rows parallel pixel-size "
    "resize rounds source-distance std tilt tomobank volumes workers",
]


class Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse's own takes -1e-3 for a flag.

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        words = list(sys.argv[1:] if args is None else args)
        end = words.index("--") if "--" in words else len(words)
        return super().parse_known_args([*map(self._spelled_out, words[:end]), *words[end:]], namespace)

    def _spelled_out(self, word: str) -> str:
        (start, *value), own = word.partition("="), self._option_string_actions
        if start.startswith("--") and start not in own and self._subparsers is None:
            for release in _RELEASES:
                if meant := [
                    flag for name in release.split() if (flag := f"--{name}") in own and flag.startswith(start)
                ]:
                    return "".join([*meant, *value]) if len(meant) == 1 else word
        return word
