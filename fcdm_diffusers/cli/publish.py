"""Upload a checkpoint to the Hugging Face Hub, with its entry file and a model card."""

import argparse

from .options import add_visibility_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="DIR", help="a pipeline's folder, or fcdm-small")
    parser.add_argument("repo_id", metavar="OWNER/NAME", help="log in first with `hf auth login`, or set HF_TOKEN")
    add_visibility_arguments(parser)
    parser.add_argument("--message", help="the commit message")


def run(args: argparse.Namespace) -> None:
    from ..pipelines.hub import publish

    print(publish(args.checkpoint, args.repo_id, private=args.private, commit_message=args.message))
