"""Reconstruct the slices of a sparse scan."""

import argparse

from ..options.volumes import Reconstruction
from .volume_options import add_volume_arguments, run_printing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_volume_arguments(parser, ".tif (an ImageJ stack), .h5 or .npy", Reconstruction)


def run(args: argparse.Namespace) -> None:
    from ..volumes import reconstruct_scan

    run_printing(reconstruct_scan, args)
