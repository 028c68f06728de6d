"""The `fcdm` command. Each module has `add_arguments` and `run`, and imports torch only inside `run`."""

import argparse
from collections.abc import Sequence

from .. import __version__
from . import adapt, demo, evaluate, inpaint, publish, reconstruct, simulate
from .starting import parse, status_of

__all__ = ["main"]

_COMMANDS = {
    "inpaint": inpaint,
    "reconstruct": reconstruct,
    "adapt": adapt,
    "evaluate": evaluate,
    "demo": demo,
    "simulate": simulate,
    "publish": publish,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = argparse.ArgumentParser(prog="fcdm", description="Fill in the missing views of a sparse-view CT scan.")
    parser.add_argument("--version", action="version", version=f"fcdm-diffusers {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=module.__doc__, description=module.__doc__))
    args = parse(parser, argv)
    return status_of(f"fcdm {args.command}", lambda: _COMMANDS[args.command].run(args))
