"""Argument types and checks that several commands share."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from ..options.declaring import add_flags, whole
from ..options.volumes import Loading

if TYPE_CHECKING:
    from ..pipelines import FCDMInpaintPipeline


def at_least(least: int) -> Callable[[str], int]:
    return whole(least).parsed


def ratio(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a share between 0 and 1, got {text!r}")
    return float(text)


def add_visibility_arguments(parser: argparse.ArgumentParser) -> None:
    """They give `private` as the Hub's client takes it."""
    add = partial(parser.add_mutually_exclusive_group().add_argument, dest="private", default=None)
    add("--public", action="store_false", help="make a new repository public (default: private)")
    add("--private", action="store_true", help="refuse a repository that exists and is public")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, Loading)


def load_pipeline(args: argparse.Namespace) -> "FCDMInpaintPipeline":
    """The pipeline of `--model` on `--device`, without progress bars of its own."""
    from ..volumes import model

    return model.load_pipeline(Loading.among(vars(args)))
