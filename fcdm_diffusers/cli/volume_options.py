"""The flags and the printing that `fcdm inpaint` and `fcdm reconstruct` share."""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from ..options.declaring import Declared, add_flags
from ..options.reading import Reading
from ..options.volumes import Running


def add_volume_arguments(parser: argparse.ArgumentParser, formats: str, *sets: type[Declared]) -> None:
    add, parser.usage = parser.add_argument, "%(prog)s SCAN [SCAN ...] -o OUT [flags]"
    scans = "a scan's file, such as DXchange, NXtomo, TIFF or .npy, or a folder of its frames; several for a batch"
    add("scans", nargs="+", metavar="SCAN", help=scans)
    add("-o", "--output", required=True, metavar="OUT", help=f"{formats}; for a batch, a folder")
    add("--format", metavar="SUFFIX", help="of a batch's outputs, such as .h5 (default: .tif)")
    add_flags(parser, *sets, Running, Reading)


def run_scans(job: Callable[..., object], args: argparse.Namespace) -> None:
    """Take the scan through `job`, or each scan of a batch."""
    from ..volumes.batch import is_batch, run_batch

    options = {
        name: value for name, value in vars(args).items() if name not in ("command", "scans", "output", "format")
    }
    if args.format is None and not is_batch(args.scans):
        _printing(job, scan=args.scans[0], output=args.output, log=_say, **options)
        return
    items = run_batch(partial(_printing, job), args.scans, args.output, args.format or ".tif", log=_say, **options)
    if failures := [f"\n  {item.scan}: {item.error}" for item in items if item.error]:
        raise ValueError(f"{len(failures)} of {len(items)} scans failed.{''.join(failures)}")


def run_printing(job: Callable[..., object], args: argparse.Namespace) -> None:
    """Call `job` with each flag as a keyword, and print its report and its warnings."""
    _printing(job, **{name: value for name, value in vars(args).items() if name != "command"}, log=_say)


def _printing(job: Callable[..., object], **options: Any) -> None:
    said = set()

    def warn(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)  # they are part of the report, whatever PYTHONWARNINGS says
        warnings.showwarning = warn
        job(**options)


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)
