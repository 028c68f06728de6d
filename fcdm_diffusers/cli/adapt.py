"""Tune the model to your kind of sample, on a full scan of one."""

import argparse

from ..options.adapting import Adapting
from ..options.declaring import add_flags
from ..options.reading import Reading
from ..options.volumes import Calibrating
from .volume_options import run_printing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, parser.usage = parser.add_argument, "%(prog)s FULL_SCAN... -o DIR [flags]"
    add("scans", nargs="+", metavar="FULL_SCAN", help="scans with all their views, of samples like the sparse ones")
    add("-o", "--output", required=True, metavar="DIR", help="the new checkpoint, for --model")
    add_flags(parser, Adapting, Calibrating, Reading)


def run(args: argparse.Namespace) -> None:
    from ..training.adaptation import adapt_model

    run_printing(adapt_model, args)
