"""The flags for opening a scan, shared by the commands and scripts that read one."""

import argparse
from typing import Any

from ..options.declaring import add_flags, keywords
from ..options.reading import Reading


def add_scan_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, Reading)


def scan_options(args: argparse.Namespace) -> dict[str, Any]:
    """The parsed flags as keyword arguments of `open_scan`."""
    return keywords(args, Reading)
