"""Uploading a checkpoint to the Hugging Face Hub."""

import os
import tempfile
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, HfApi

from . import checkpoints
from .model_card import model_card

UPLOAD_ARGUMENTS = ("private", "token", "commit_message", "create_pr")
ENTRY_FILE = "pipeline_fcdm_inpaint.py"
ENTRY_CODE = '''"""The entry file for `custom_pipeline=` of diffusers. It needs the package fcdm-diffusers."""

from fcdm_diffusers import FCDMInpaintPipeline

__all__ = ["FCDMInpaintPipeline"]
'''


def publish(checkpoint: str | os.PathLike, repo_id: str, **upload: Any) -> str:
    """Upload a checkpoint's weights, the entry file and a model card in one commit, and return its address.

    Nothing else in the folder is sent: not the optimizer's state, the logs or the cached training data.
    """
    folder = checkpoints.locate(checkpoint)
    for name in ("vae", "unet", "mask_encoder"):
        if not any((folder / name).glob("*.safetensors")):
            raise FileNotFoundError(f"{folder / name} holds no safetensors weights.")
    return upload_files(folder, repo_id, **upload)


def upload_files(
    folder: Path,
    repo_id: str,
    private: bool | None = None,
    token: str | None = None,
    commit_message: str | None = None,
    create_pr: bool = False,
) -> str:
    """Upload as much of a checkpoint as `folder` holds; after stage 1, that is the autoencoder."""
    files = sorted(file for pattern in checkpoints.PATTERNS for file in folder.glob(pattern))
    api = HfApi(token=token)
    repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
    card = model_card(repo_id, checkpoints.read_record(folder))
    operations = [CommitOperationAdd(file.relative_to(folder).as_posix(), file) for file in files]
    operations += [CommitOperationAdd(ENTRY_FILE, ENTRY_CODE.encode()), CommitOperationAdd("README.md", card.encode())]
    message = commit_message or "Upload FCDM checkpoint"
    return api.create_commit(repo_id, operations, commit_message=message, create_pr=create_pr).commit_url


def publish_pipeline(pipeline: Any, repo_id: str, **upload: Any) -> str:
    with tempfile.TemporaryDirectory() as folder:
        pipeline.save_pretrained(folder)
        return publish(folder, repo_id, **upload)
