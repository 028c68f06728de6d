"""Reconstruct the slices of a sparse scan."""

import argparse

from ..options.series import Timing
from ..options.volumes import Reconstruction, Storing
from .volume_options import add_volume_arguments, run_scans


def add_arguments(parser: argparse.ArgumentParser) -> None:
    formats = ".tif (an ImageJ stack), DIR/ (a TIFF a slice), .ome.zarr, .h5 or .npy"
    add_volume_arguments(parser, formats, Reconstruction, Timing, Storing)


def run(args: argparse.Namespace) -> None:
    from ..volumes import reconstruct_scan

    run_scans(reconstruct_scan, args)
