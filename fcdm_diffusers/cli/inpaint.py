"""Fill in the missing views of a scan."""

import argparse

from ..options.volumes import Inpainting
from .volume_options import add_volume_arguments, run_scans


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_volume_arguments(parser, ".h5 (DXchange), .nx (NXtomo), .tif, .npy, .fits or .mrc", Inpainting)


def run(args: argparse.Namespace) -> None:
    from ..volumes import inpaint_scan

    run_scans(inpaint_scan, args)
