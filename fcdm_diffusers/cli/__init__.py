"""The `fcdm` command. Each module has `add_arguments` and `run`, and imports torch only inside `run`."""

import sys
from collections.abc import Sequence

from .. import __version__
from . import adapt, demo, evaluate, inpaint, publish, reconstruct, simulate
from .abbreviations import Parser
from .deferring import defer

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
    parser = Parser(prog="fcdm", description="Fill in the missing views of a sparse-view CT scan.")
    parser.add_argument("--version", action="version", version=f"fcdm-diffusers {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=module.__doc__, description=module.__doc__))
    args = parser.parse_args(argv)
    if argv is None and args.command in ("inpaint", "reconstruct"):  # A program that calls this keeps its imports.
        defer()
    try:
        _COMMANDS[args.command].run(args)
    except (ValueError, OSError, ImportError, FloatingPointError) as error:
        print(f"fcdm {args.command}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"fcdm {args.command}: interrupted", file=sys.stderr)
        return 130
    return 0
