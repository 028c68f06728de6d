"""The flags and the printing that `fcdm inpaint` and `fcdm reconstruct` share."""

import argparse
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

from .options import add_model_arguments, at_least
from .scan_options import add_scan_arguments


def add_volume_arguments(parser: argparse.ArgumentParser, formats: str) -> argparse._ArgumentGroup:
    """Add the shared flags, and return the group of the model's."""
    add = parser.add_argument
    add("scan", metavar="SCAN", help="a scan's file, such as DXchange, NXtomo, TIFF or .npy, or a folder of its frames")
    add("-o", "--output", required=True, type=Path, metavar="OUT", help=formats)
    add("--rows", type=_row_range, metavar="A:B", help="only detector rows A to B - 1")
    add("--std", action="store_true", help="also write each pixel's expected error")
    add("--tilt", type=float, metavar="DEGREES", help="the axis' tilt, 0 for an upright one (default: found)")
    add("--workers", type=at_least(1), metavar="N", help="processes (default: one a core, within the memory)")
    add("--overwrite", action="store_true", help="replace an existing output")
    add("--preview", type=Path, metavar="FILE.png", help="draw the middle slice before and after")
    add_scan_arguments(parser)
    model = parser.add_argument_group("the model")
    add_model_arguments(model)
    add = model.add_argument
    add(
        "--rounds", type=at_least(1), metavar="N", help="rounds of the slice prior; fcdm-small has 4, and takes up to 7"
    )
    add("--independent-rows", action="store_true", help="do not take the neighbouring rows as evidence")
    add("--steps", type=at_least(0), metavar="N", help="denoising steps, 0 for the fill alone")
    add("--projector", choices=["nufft", "torch-radon"], default="nufft", help="default: %(default)s")
    return model


def run_printing(job: Callable[..., object], args: argparse.Namespace) -> None:
    """Call `job` with each flag as a keyword, and print its report and its warnings."""
    from ..io.machine import reuse_freed_memory

    reuse_freed_memory()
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


def _row_range(text: str) -> str:
    if re.fullmatch(r"\d*:\d*", text.strip()) is None:
        raise argparse.ArgumentTypeError(f"takes A:B, such as 100:200, or 7:8 for row 7 alone, not {text}")
    return text
