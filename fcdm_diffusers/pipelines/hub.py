"""Uploading a checkpoint to the Hugging Face Hub."""

import json
import os
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi

from . import checkpoints
from .model_card import model_card

UPLOAD_ARGUMENTS = ("private", "token", "commit_message", "create_pr")
_CARD = "README.md"


@dataclass(frozen=True)
class Upload:
    address: str  # of the commit
    is_private: bool

    def __str__(self) -> str:
        return f"Uploaded to a {'private' if self.is_private else 'public'} repository: {self.address}"


def publish(checkpoint: str | os.PathLike, repo_id: str, **upload: Any) -> Upload:
    """Upload a checkpoint's weights, the entry files and a model card in one commit.

    Nothing else in the folder is sent: not the optimizer's state, the logs or the cached training data.
    """
    folder = checkpoints.locate(checkpoint)
    index = checkpoints.read_json(folder / checkpoints.INDEX)
    for name in checkpoints.COMPONENTS.keys() - {"scheduler"}:
        if any(index.get(name) or ()) and not any((folder / name).glob("*.safetensors")):
            raise FileNotFoundError(f"{folder / name} holds no safetensors weights.")
    return upload_files(folder, repo_id, **upload)


def upload_files(
    folder: Path,
    repo_id: str,
    private: bool | None = None,
    token: str | None = None,
    commit_message: str | None = None,
    create_pr: bool = False,
) -> Upload:
    """Upload as much of a checkpoint as `folder` holds; before stage 2, that is the prior and the autoencoder.

    A new repository is private unless `private` is False. True also refuses one that exists and is public.
    The same commit removes the files of an earlier push that this one outdates.
    """
    content: dict[str, Path | bytes] = {}
    for file in checkpoints.files_of(folder):
        is_config = file.name.endswith("config.json")
        sent = _as_json(checkpoints.portable(checkpoints.read_json(file))) if is_config else file
        content[file.relative_to(folder).as_posix()] = sent
    if (record := checkpoints.read_record(folder)) is not None:
        content[checkpoints.RECORD] = _as_json(record)
    if checkpoints.INDEX in content:
        entries = checkpoints.entry_files(checkpoints.portable(checkpoints.read_json(folder / checkpoints.INDEX)))
        content |= {path: text.encode() for path, text in entries.items()}
    variants = {checkpoints.variant_of(path) for path in content} | {None}
    api = HfApi(token=token)
    try:
        repo_id = api.create_repo(repo_id, private=private is not False, exist_ok=True).repo_id
        info = api.model_info(repo_id)
        if private and not info.private:
            raise ValueError(
                f"{repo_id} exists and is public, so nothing was uploaded. Make it private in its settings on the Hub, "
                "or choose another name."
            )
        present = {sibling.rfilename for sibling in info.siblings or ()}
        if _may_write_card(api, repo_id, present):
            content[_CARD] = model_card(repo_id, record).encode()
        operations: list[Any] = [CommitOperationAdd(path, part) for path, part in content.items()]
        for path in sorted(present - content.keys()):
            if checkpoints.is_ours(path) and checkpoints.variant_of(path) in variants:
                operations.append(CommitOperationDelete(path))
        message = commit_message or "Upload FCDM checkpoint"
        commit = api.create_commit(repo_id, operations, commit_message=message, create_pr=create_pr)
        return Upload(commit.commit_url, bool(info.private))
    except Exception as error:
        # The Hub client has changed its HTTP library twice, and their errors share no class.
        if not type(error).__module__.startswith(("httpx", "httpcore", "requests", "urllib3")):
            raise
        raise ConnectionError(f"The Hub at {api.endpoint} cannot be reached ({error}). Try again later.") from error


def _as_json(content: dict[str, Any]) -> bytes:
    return (json.dumps(content, indent=2) + "\n").encode()


def _may_write_card(api: HfApi, repo_id: str, present: set[str]) -> bool:
    """Whether the repository has no card but the one made from its record. Refuses one that holds another pipeline."""
    with tempfile.TemporaryDirectory() as cache:
        names = present & {checkpoints.INDEX, checkpoints.RECORD, _CARD}
        files = {name: Path(str(api.hf_hub_download(repo_id, name, cache_dir=cache))) for name in names}
        if checkpoints.INDEX in files and not checkpoints.is_index(checkpoints.read_json(files[checkpoints.INDEX])):
            raise ValueError(f"{repo_id} holds another model, so nothing was uploaded. Choose another name.")
        record = checkpoints.read_json(files[checkpoints.RECORD]) if checkpoints.RECORD in files else None
        if _CARD not in files or files[_CARD].read_bytes() == model_card(repo_id, record).encode():
            return True
    warnings.warn(f"The {_CARD} of {repo_id} is its owner's, and stays. Bring it up to date yourself.", stacklevel=3)
    return False


def publish_pipeline(
    pipeline: Any, repo_id: str, variant: str | None = None, safe_serialization: bool = True, **upload: Any
) -> str:
    with tempfile.TemporaryDirectory() as folder:
        pipeline.save_pretrained(folder, variant=variant, safe_serialization=safe_serialization)
        return publish(folder, repo_id, **upload).address
