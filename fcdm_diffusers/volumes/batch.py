"""Several scans in one start-up, each into an output of its own in one folder."""

import glob
import hashlib
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..io import formats, limits
from ..io.frames import listed
from ..io.series.patterns import matches
from ..options.volumes import StrPath
from .processes import ProcessGroup, join_process_group

_LEDGER = ".fcdm-batch"  # a file for each output, with a digest of the scan and the options that it is made from
_INCIDENTAL = ("device", "workers", "overwrite", "progress")
_EXTRAS = ("preview", "report")


@dataclass(frozen=True)
class BatchItem:
    """What became of one scan. It has failed if there is an `error`."""

    scan: Path
    output: Path
    was_done: bool = False
    error: str | None = None


def is_batch(scans: Sequence[StrPath]) -> bool:
    """Whether these are several scans, or a pattern of them. A pattern that matches images is one scan's frames."""
    if len(scans) == 1:
        found = _matches(scans[0])
        return bool(found) and found != [Path(scans[0])] and not any(map(formats.holds_images, found))
    if all(formats.is_one_image(Path(scan)) for scan in scans):
        raise ValueError(
            f"These {len(scans)} files hold one image each. If they are one scan's projections, give their folder, or "
            "put the pattern in quotes. If each is a sinogram, give --format for a batch."
        )
    return True


def run_batch(
    job: Callable[..., object],
    scans: StrPath | Sequence[StrPath],
    folder: StrPath,
    format: str = ".tif",
    *,
    log: Callable[[str], None] | None = None,
    **options: Any,
) -> list[BatchItem]:
    """Take each scan through `job`, which is `reconstruct_scan` or `inpaint_scan`, with the same `options`.

    A scan that fails does not stop the others, and the same call goes on with what is left.

    Args:
        scans: Their names, or patterns that match them.
        folder: For the outputs, which are named after the scans. It is made if it does not exist.
        format: The outputs' suffix, or "/" for folders of TIFFs.
    """
    folder, suffix = Path(folder), format if format.startswith((".", "/")) else f".{format}"
    places = (one for given in ([scans] if isinstance(scans, str | os.PathLike) else scans) for one in _matches(given))
    found = list({one.resolve(): one for one in places if one.resolve() != folder.resolve()}.values())
    if not found:
        raise FileNotFoundError(f"No scan matches {scans if isinstance(scans, str | os.PathLike) else scans[0]}.")
    if folder.is_file() or (formats.is_known_suffix(folder.suffix) and not folder.is_dir()):
        raise ValueError(f"Several scans need a folder for their outputs, not {folder}. --format chooses their format.")
    names, items = _names(found), []
    with join_process_group() as processes:
        say = log if log and processes.rank == 0 else lambda text: None
        (folder / _LEDGER).mkdir(parents=True, exist_ok=True)
        for number, (scan, name) in enumerate(zip(found, names, strict=True), 1):
            say(f"Scan {number} of {len(found)}: {scan}")
            own = options | {
                role: folder / f"{name}.{Path(options[role]).name}" for role in _EXTRAS if options.get(role)
            }
            items.append(item := _run_one(partial(job, log=log), scan, f"{folder / name}{suffix}", own, processes))
            if item.error or item.was_done:
                say(f"Failed: {item.error}" if item.error else f"{item.output} is done already.")
        failed, earlier = sum(bool(item.error) for item in items), sum(item.was_done for item in items)
        say(f"Of {len(items)} scans, {len(items) - failed - earlier} written, {earlier} done before, {failed} failed.")
    return items


def _run_one(
    job: Callable[..., object], scan: Path, target: str, options: dict[str, Any], processes: ProcessGroup
) -> BatchItem:
    output = Path(target)
    entry = output.parent / _LEDGER / output.name

    def is_done() -> bool:
        """A new output is entered before it is made, since a run may be killed just after that."""
        if not output.exists():
            entry.write_text(digest)
            return False
        return entry.is_file() and entry.read_text() == digest

    try:
        digest = _digest(scan, options)
        if processes.on_main(is_done):
            return BatchItem(scan, output, was_done=True)
        with limits.telling_of_memory():
            job(scan=scan, output=target, **options)
        processes.on_main(lambda: entry.write_text(digest))
    except Exception as error:  # Whatever one scan sets off, the others may be sound.
        is_worded = isinstance(error, ValueError | OSError | ImportError | FloatingPointError)
        return BatchItem(scan, output, error=str(error) if is_worded else repr(error))
    return BatchItem(scan, output)


def _matches(place: StrPath) -> list[Path]:
    """Less the work and the records that runs leave beside their outputs."""
    if (path := Path(place)).exists() or not glob.has_magic(str(path)):
        return [path]
    return sorted(one for one in matches(path) if one.suffix not in (".fcdm-partial", ".json"))


def _names(scans: list[Path]) -> list[str]:
    """Each scan's own, less its suffix. Those that are alike get their folders' names in front."""
    parts = []
    for file, entry in map(formats.split_place, scans):
        file = Path(os.path.abspath(file))
        stem = file.name if file.is_dir() and file.suffix != ".zarr" else file.stem
        parts.append([*file.parent.parts[1:], "_".join([stem, *filter(None, (entry or "").split("/"))])])
    names = [own[-1] for own in parts]
    for depth in range(2, max(map(len, parts)) + 2):
        counts = Counter(map(str.casefold, names))
        if not (twins := [index for index, name in enumerate(names) if counts[name.casefold()] > 1]):
            return names
        for index in twins:
            names[index] = "_".join(parts[index][-depth:])
    raise ValueError(
        f"{listed(scans[index] for index in twins)} would get the same output. Rename one, or leave it out."
    )


def _digest(scan: Path, options: dict[str, Any]) -> str:
    path = formats.split_place(scan)[0].resolve()
    files = sorted(file for file in [path, *path.rglob("*")] if file.is_file())
    stamps = [(str(file), (stat := file.stat()).st_size, stat.st_mtime_ns) for file in files]
    given = {name: str(value) for name, value in options.items() if name not in _INCIDENTAL + _EXTRAS}
    return hashlib.sha256(repr([stamps, sorted(given.items())]).encode()).hexdigest()
