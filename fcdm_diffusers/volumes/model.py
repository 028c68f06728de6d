"""The pipeline as a volume uses it: checked on hidden views, and streamed along the detector's rows."""

import hashlib
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import diffusers
import numpy as np
import torch
import transformers

from .. import __version__
from ..evaluation import SelfCheck, self_check
from ..geometry import Geometry
from ..io import Scan
from ..io.scan import Slices
from ..options.volumes import Loading, Method
from ..physics.devices import choose_device, gpu_kind
from ..physics.volume.stacks import Workspace
from ..pipelines import FCDMInpaintPipeline
from ..recon.fills import form_without_prior
from ..recon.options import Options
from .job import Findings, RowResult

_ROWS_READ_AHEAD = 8
_BYTES_A_MEASURED_PIXEL = 600  # The rounds hold the views and the misfits of all rows within their reach.
_PIPELINES_NAMES = {"steps": "num_inference_steps", "samples": "num_samples", "std": "return_std"}
_CHECKED_WITH = ("rounds", "num_inference_steps", "projector")
_ALWAYS_ON_RECORD = {"samples": 1, "seed": 0, "denoise": False}

Read = Callable[[int], Slices]


def load_pipeline(options: Loading, local_rank: int = 0) -> FCDMInpaintPipeline:
    """The pipeline of `--model` on `--device`, without progress bars of its own."""
    place = choose_device(options.device, "scan", local_rank)
    diffusers.utils.logging.disable_progress_bar()
    transformers.utils.logging.disable_progress_bar()
    pipe = FCDMInpaintPipeline.from_pretrained(options.model).to(place)
    pipe.set_progress_bar_config(disable=True)
    return pipe


def load_model(method: Method, scan: Scan, angles: np.ndarray, targets: np.ndarray | None, rank: int) -> "VolumeModel":
    """The model that gives views at `targets` from the scan's at `angles` (radians), or slices if there are none."""
    if method.projector == "torch-radon":  # It runs nowhere else.
        method = replace(method, device=method.device or gpu_kind())
    pipe = load_pipeline(method, rank)
    return (PriorlessModel if pipe.prior is None else VolumeModel)(pipe, method, scan, angles, targets, rank)


class VolumeModel:
    fills_gaps = True

    def __init__(
        self,
        pipe: FCDMInpaintPipeline,
        method: Method,
        scan: Scan,
        angles: np.ndarray,
        targets: np.ndarray | None,
        local_rank: int,
    ) -> None:
        self.method, self.angles, self.targets = method, angles, targets
        self.pipe, self._local_rank, self.device = pipe, local_rank, pipe.device
        self.reach = 0 if scan.reading.independent_rows else pipe.row_reach(method.rounds)
        self.held_bytes = _BYTES_A_MEASURED_PIXEL * len(angles) * scan.columns
        made_with = {"model_digest": _digest(pipe), "device": pipe.device.type, "version": __version__}
        self.settings = (
            _ALWAYS_ON_RECORD | asdict(method) | {"independent_rows": scan.reading.independent_rows} | made_with
        )
        known = {"seed", *(one.name for one in fields(Options))}
        renamed = {_PIPELINES_NAMES.get(name, name): value for name, value in asdict(method).items()}
        self.options = {name: value for name, value in renamed.items() if name in known}
        """Those of `method` that the pipeline's `stream` takes."""

    @cached_property
    def pipe(self) -> FCDMInpaintPipeline:
        pipe = load_pipeline(replace(self.method, device=str(self.device)), self._local_rank)
        if _digest(pipe) != self.settings["model_digest"]:
            raise ValueError(f"{self.method.model} changed during the run. Run again when it is complete.")
        return pipe

    def __getstate__(self) -> dict[str, Any]:
        """A worker that is not forked loads the weights for itself, onto the device that was chosen here."""
        return {name: value for name, value in vars(self).items() if name != "pipe"}

    def takes_fan(self, was_given: bool) -> bool:
        """Whether the scan's fan is followed. It `was_given` by flags, or else read from the file."""
        return True

    def check(self, measured: np.ndarray, geometry: Geometry) -> SelfCheck:
        """The self-check on `(slices, views, columns)`."""
        views = None if self.targets is None else len(self.targets)
        options = {name: self.options[name] for name in _CHECKED_WITH}
        with _calling():
            return self_check(self.pipe, measured, geometry=geometry, views=views, **options)

    def stream(
        self, read: Read, rows: range, geometry: Geometry, findings: Findings, workspace: Workspace | None = None
    ) -> Generator[RowResult, None, None]:
        """An estimate for each of `rows`, as soon as it is done."""
        geometry, targets = replace(geometry, adjacent=self.reach > 0), None
        if self.targets is not None and geometry.is_circular:
            targets = geometry.at(self.targets)
        elif self.targets is not None:
            posed = geometry.posed()
            targets = posed.subdivided((len(self.targets) - 1) // (len(posed.distinct()[0]) - 1))
        with _calling():
            for run, views in self._runs(read, rows):
                yield from self.pipe.stream(
                    partial(_sinogram, read, views),
                    run,
                    geometry=geometry.select(views),
                    target_geometry=targets,
                    slices=targets is None,
                    workspace=workspace,
                    calibration=findings["self_check"]["calibration"] if self.method.std else None,
                    **self.options,
                )

    def _runs(self, read: Read, rows: range) -> Iterator[tuple[range, Any]]:
        """The rows that go through the pipeline together, and the index of their views."""
        yield rows, slice(None)


class PriorlessModel(VolumeModel):
    """A checkpoint with no slice prior fills each row alone, as a parallel beam, and takes no missing pixels."""

    fills_gaps = False

    def __init__(self, pipe: FCDMInpaintPipeline, method: Method, scan: Scan, *arguments: Any) -> None:
        super().__init__(pipe, method, scan, *arguments)
        scan.require_circle(f"A checkpoint that has {form_without_prior(pipe)},")
        for asked, what, instead in [
            (self.targets is None, "fcdm reconstruct", "fill the views with fcdm inpaint"),
            (self.options.get("denoise"), "--denoise", "leave out --denoise"),
            (self.method.std, "--std", "give --samples 8 for the error bars"),
            (self.method.rounds, "--rounds", "leave out --rounds"),
        ]:
            if asked:
                raise ValueError(
                    f"{what} needs the slice prior, and {self.method.model} has {form_without_prior(self.pipe)}. "
                    f"Take a newer --model, such as fcdm-small, or {instead}."
                )

    def takes_fan(self, was_given: bool) -> bool:
        problem = f"{self.method.model} has {form_without_prior(self.pipe)}, and knows only parallel beams."
        if was_given:
            raise ValueError(f"{problem} For a fan, take a newer --model, such as fcdm-small.")
        warnings.warn(f"{problem} The scan's fan is taken as parallel; fcdm-small does better.", stacklevel=1)
        return False

    def _runs(self, read: Read, rows: range) -> Iterator[tuple[range, Any]]:
        """A row that has lost whole views is filled apart from the others."""
        for top in range(0, len(rows), _ROWS_READ_AHEAD):
            for lost, same in groupby(rows[top : top + _ROWS_READ_AHEAD], lambda row: read(row).lost.tobytes()):
                run = list(same)
                yield range(run[0], run[-1] + 1), ~np.frombuffer(lost, bool)


def _sinogram(read: Read, views: Any, row: int) -> np.ndarray:
    return read(row).line_integrals[0, views]


@contextmanager
def _calling() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise MemoryError("on the GPU; --device cpu does without it") from error


def _digest(pipe: FCDMInpaintPipeline) -> str:
    """Stands for the weights and settings, which can change under one name while a run is interrupted."""
    digest = hashlib.sha256()
    for part in [pipe, *(part for _, part in sorted(pipe.components.items()) if part is not None)]:
        config = part.config.to_dict() if hasattr(part.config, "to_dict") else part.config
        digest.update(repr(sorted(item for item in config.items() if not item[0].startswith("_"))).encode())
        for tensor in part.state_dict().values() if isinstance(part, torch.nn.Module) else []:
            digest.update(tensor.float().cpu().numpy().tobytes())
    return digest.hexdigest()[:16]
