"""The flags and the printing that `fcdm inpaint` and `fcdm reconstruct` share."""

import argparse
import sys
import warnings
from collections.abc import Callable

from ..options.declaring import Declared, add_flags
from ..options.reading import Reading
from ..options.volumes import Running


def add_volume_arguments(parser: argparse.ArgumentParser, formats: str, *sets: type[Declared]) -> None:
    add, parser.usage = parser.add_argument, "%(prog)s SCAN -o OUT [flags]"
    add("scan", metavar="SCAN", help="a scan's file, such as DXchange, NXtomo, TIFF or .npy, or a folder of its frames")
    add("-o", "--output", required=True, metavar="OUT", help=formats)
    add_flags(parser, *sets, Running, Reading)


def run_printing(job: Callable[..., object], args: argparse.Namespace) -> None:
    """Call `job` with each flag as a keyword, and print its report and its warnings."""
    said = set()

    def warn(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)  # they are part of the report, whatever PYTHONWARNINGS says
        warnings.showwarning = warn
        job(**{name: value for name, value in vars(args).items() if name != "command"}, log=_say)


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)
