"""Argument types and checks that several commands share."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..pipelines import FCDMInpaintPipeline


def _whole(text: str, least: int) -> int:
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least {least}, got {text!r}")
    return int(text)


def positive(text: str) -> int:
    return _whole(text, 1)


def seed(text: str) -> int:
    return _whole(text, 0)


def ratio(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a share between 0 and 1, got {text!r}")
    return float(text)


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", default="fcdm-small", help="a folder or Hub id (default: the bundled %(default)s)")
    parser.add_argument("--device", default="cpu", help="such as cuda (default: %(default)s)")


def load_pipeline(args: argparse.Namespace) -> "FCDMInpaintPipeline":
    """The pipeline of `--model` on `--device`, without progress bars of its own."""
    import diffusers
    import torch
    import transformers

    from ..pipelines import FCDMInpaintPipeline

    try:
        device = torch.empty(0, device=args.device).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"--device {args.device} cannot be used: {str(error).splitlines()[0]}") from error
    diffusers.utils.logging.disable_progress_bar()
    transformers.utils.logging.disable_progress_bar()
    pipe = FCDMInpaintPipeline.from_pretrained(args.model).to(device)
    pipe.set_progress_bar_config(disable=True)
    return pipe


def check_new_files(files: Sequence[Path], overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """Refuse before the work, not after it."""
    taken = {path.resolve() for path in inputs}
    for file in files:
        if file.resolve() in taken:
            raise ValueError(f"{file} is named twice, as an input or another output.")
        taken.add(file.resolve())
        if not file.parent.is_dir():
            raise FileNotFoundError(f"The folder {file.parent} does not exist.")
        if file.is_dir():
            raise IsADirectoryError(f"{file} is a folder.")
        if file.exists() and not overwrite:
            raise FileExistsError(f"{file} exists. Give --overwrite, or another name.")
