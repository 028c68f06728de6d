"""The FCDM pipeline."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Optional

import numpy as np
import torch
from diffusers import DiffusionPipeline
from diffusers.utils import BaseOutput
from numpy.typing import ArrayLike
from torch import Tensor

from ..calibration.axis import find_geometry
from ..geometry.coverage import Coverage
from ..models import BFDCAutoencoderKL, FCDMUNet2DModel, FEMEModel, SlicePriorModel
from ..physics import ConeBeam, FanBeam
from ..physics.interpolation import bridge_gaps
from ..physics.volume.stacks import Workspace, each, read_one
from ..recon.conditioning import LITERAL_PLANES, PRIOR_PLANES
from ..recon.cone import ConeFiller, filler_for
from ..recon.fills import fill_of
from ..recon.inputs import (
    Request,
    ViewPlan,
    as_sinograms,
    limited_angle_warning,
    plan_views,
    read_centers,
    read_request,
)
from ..recon.options import CALLBACK_TENSORS, Callback, Options
from ..recon.results import Result, reconstruct, restore, skip_complete, to_numpy
from ..recon.slices import Row, read_rows
from ..recon.uncertainty import Calibration
from ..recon.views import Filler
from ..schedulers import FANSScheduler
from . import checkpoints, hub

_CALIBRATION_ROWS = 3


@dataclass
class FCDMPipelineOutput(BaseOutput):
    """
    Attributes:
        sinograms: the filled sinograms, in the input's units and with its leading shape.
        std: with `return_std`, or `num_samples` above 1, each pixel's expected error against what the detector
            would have measured, noise included; 0 where a measured pixel is given back.
    """

    sinograms: np.ndarray | Tensor
    std: np.ndarray | Tensor | None = None


@dataclass
class FCDMSliceOutput(BaseOutput):
    """
    Attributes:
        images: the slices `(..., size, size)` in attenuation per column, oriented as `fbp`'s.
        std: with `return_std`, each pixel's expected error.
    """

    images: np.ndarray | Tensor
    std: np.ndarray | Tensor | None = None


class FCDMInpaintPipeline(DiffusionPipeline):
    """Fills the missing views of parallel-, fan- and cone-beam scans, and reconstructs their slices.

    Args:
        vae: decodes the latent to what the physics fill leaves unexplained.
        unet: denoises the latent.
        mask_encoder: turns the mask and the angles into tokens for `unet`.
        scheduler: the noise schedule that `unet` was trained with.
        physics_fill: whether the networks were trained on top of the physics fill. The paper's form is without.
            By default, as `unet` was built.
        default_steps: the denoising steps of a call that names none.
        format_version: the version of the checkpoint's format: that of `prior`, and 1 without one.
        prior: the learned rounds that make the slice of the physics fill. Without it, total variation does.
    """

    model_cpu_offload_seq = "prior->mask_encoder->unet->vae"
    _optional_components = ["prior"]
    _callback_tensor_inputs = list(CALLBACK_TENSORS)

    def __init__(
        self,
        vae: BFDCAutoencoderKL,
        unet: FCDMUNet2DModel,
        mask_encoder: FEMEModel,
        scheduler: FANSScheduler,
        physics_fill: Optional[bool] = None,  # noqa: UP045 (older diffusers cannot read `|` here)
        default_steps: int = 1,
        format_version: int = checkpoints.FORMAT_VERSION,
        prior: Optional[SlicePriorModel] = None,  # noqa: UP045
    ) -> None:
        super().__init__()
        checkpoints.check_version(format_version)
        if (prior is None) == (unet.config.condition_planes == PRIOR_PLANES):
            raise ValueError(
                f"This unet was trained {'on top of' if prior is None else 'without'} a slice prior, so it must be "
                f"given {'that' if prior is None else 'no'} prior."
            )
        self.register_modules(vae=vae, unet=unet, mask_encoder=mask_encoder, scheduler=scheduler, prior=prior)
        self.register_to_config(
            physics_fill=unet.config.condition_planes != LITERAL_PLANES if physics_fill is None else physics_fill,
            default_steps=default_steps,
            format_version=1 if prior is None else prior.config.format_version,
        )
        for network in (vae, unet, mask_encoder, prior):
            if network is not None:
                checkpoints.arrange(network)

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: str | os.PathLike, **kwargs: Any) -> "FCDMInpaintPipeline":
        """Load "fcdm-small" (bundled), a folder, or a Hub id. No code is downloaded, and nothing is unpickled.

        `revision`, `token`, `cache_dir`, `local_files_only` and `force_download` go to the Hub client, and the
        other arguments to diffusers.
        """
        return checkpoints.load(super().from_pretrained, pretrained_model_name_or_path, **kwargs)

    def save_pretrained(self, save_directory: str | os.PathLike, push_to_hub: bool = False, **kwargs: Any) -> None:
        """Save as diffusers does, with the record of the training run. `push_to_hub` takes `repo_id` and more."""
        upload = {name: kwargs.pop(name) for name in ("repo_id", *hub.UPLOAD_ARGUMENTS) if name in kwargs}
        record = checkpoints.read_record(self.name_or_path)
        checkpoints.save(super().save_pretrained, Path(save_directory), record, **kwargs)
        if push_to_hub:
            hub.publish(save_directory, upload.pop("repo_id", Path(save_directory).name), **upload)

    def push_to_hub(self, repo_id: str, **kwargs: Any) -> str:
        """Upload the weights, the entry files and a model card; return the commit's address.

        Takes `private`, `token`, `commit_message`, `create_pr`, `variant` and `safe_serialization`.
        """
        return hub.publish_pipeline(self, repo_id, **kwargs)

    @torch.no_grad()
    def __call__(
        self,
        sinogram: ArrayLike | Tensor,
        mask: ArrayLike | Tensor | None = None,
        angles: ArrayLike | Tensor | None = None,
        center: float | ArrayLike | None = None,
        *,
        target_angles: ArrayLike | Tensor | None = None,
        beam: FanBeam | None = None,
        adjacent: bool = False,
        denoise: bool = False,
        return_std: bool = False,
        rounds: int | None = None,
        num_inference_steps: int | None = None,
        num_samples: int = 1,
        temperature: float = 0.0,
        eta: float = 0.0,
        generator: torch.Generator | Sequence[torch.Generator] | None = None,
        projector: str = "nufft",
        batch_size: int | None = None,
        callback_on_step_end: Callback | None = None,
        callback_on_step_end_tensor_inputs: Sequence[str] | None = None,
        output_type: str = "np",
        return_dict: bool = True,
    ) -> FCDMPipelineOutput | tuple:
        """Fill the missing views. Measured pixels come back bit for bit, unless `denoise` is given.

        Args:
            sinogram: line integrals in any units, `(views, columns)` or `(slices, views, columns)`.
            mask: `(views,)` or `(views, columns)`, true where the view or the pixel is missing. Those are never
                read. By default the all-NaN rows.
            angles: radians, in any order and spacing. By default an even half turn, end excluded.
            center: the rotation axis as a column index, or one for each slice. By default it is found, once for all.
            target_angles: the angles of the result. By default `angles`.
            beam: a `FanBeam`, or a `ConeBeam`, whose slices are the detector's rows. By default the beam is parallel.
            adjacent: the slices are neighbouring rows of one scan, and are evidence for each other.
            denoise: estimate the measured views too.
            return_std: also return `std`, from the error that the denoiser predicts.
            rounds: the learned rounds of the slice prior; by default each once. Fewer are faster and less accurate.
                More repeat the later ones, which helps where views are very few.
            num_inference_steps: by default the checkpoint's own number. 0 gives the physics fill alone.
            num_samples: above 1, also draw so many samples and return `std` from their spread.
            temperature: the size of the starting noise. 0 gives the best estimate; 1, with several steps, a sample.
            eta: DDIM's η.
            generator: one, or one for each slice.
            projector: "nufft", or "torch-radon" on CUDA.
            batch_size: the slices that go through the solver and the networks at once; by default 1 on a CPU.
            callback_on_step_end: called as `(pipe, step, timestep, tensors)` after each step of each batch. It may
                return new latents as `{"latents": ...}`.
            callback_on_step_end_tensor_inputs: which tensors, of "latents" (the default), "condition", "prediction".
            output_type: "np" or "pt".
        """
        request = read_request(sinogram, mask, angles, target_angles)
        plan, every = request.plan, range(len(request.sinograms))
        options = self._settle(Options.among(locals()), request, output_type)
        idle = not len(plan.wanted) and not denoise and request.gaps is None
        if idle and mask is None and target_angles is None:
            warnings.warn(
                "No view is missing: give mask or target_angles, or set the missing rows to NaN.", stacklevel=3
            )

        # 1. The geometry: each row's axis, and the way that a fan turns.
        options = replace(options, beam=None) if idle else options
        centers, options = self._geometry(request, 0 if idle and center is None else center, options)
        columns, generators = request.sinograms.shape[2], _generators(generator, len(every))
        filler = filler_for(self, plan.angles, columns, centers, options, generators)
        if isinstance(filler, ConeFiller):  # The same steps, with the second for all rows together.
            results = filler.results(self._row_reader(request.read, plan, centers), every, centers, plan)
        else:
            rows = read_rows(request.read, every, plan, centers, self._execution_device)
            # 2. The slice: a coarse TV pass, then the prior's learned rounds.
            slices = filler.slices(skip_complete(rows) if idle else rows, every)
            # 3. Its projection, and what FEME, the latent diffusion and the BFDC decoder add to that.
            views = filler.views(slices, plan.wanted)
            # 4. The measured pixels go back in, and the error bars are scaled on hidden views.
            calibration = None if idle else self._calibrate_volume(filler, request, centers)
            results = (restore(row, filler, plan, calibration) for row in views)
        output = FCDMPipelineOutput(*self._collect(results, request, output_type))
        return output if return_dict else output.to_tuple()

    @torch.no_grad()
    def reconstruct(
        self,
        sinogram: ArrayLike | Tensor,
        mask: ArrayLike | Tensor | None = None,
        angles: ArrayLike | Tensor | None = None,
        center: float | ArrayLike | None = None,
        *,
        beam: FanBeam | None = None,
        adjacent: bool = False,
        return_std: bool = False,
        rounds: int | None = None,
        num_inference_steps: int | None = None,
        projector: str = "nufft",
        batch_size: int | None = None,
        size: int | str | None = None,
        fidelity: float | None = None,
        output_type: str = "np",
        return_dict: bool = True,
    ) -> FCDMSliceOutput | tuple:
        """Reconstruct the slices of a sparse scan, from its filled and denoised views. Arguments as in the call, and:

        Args:
            size: the slices' width in voxels, about the axis; by default the detector's. "full" holds all that was
                seen with the axis near an edge.
            fidelity: 0 gives the smoothest slice, 1 the one most faithful to the measured views; by default the
                checkpoint's own.
        """
        fill_of(self).require("reconstruct")
        request = read_request(sinogram, mask, angles, None)
        options = self._settle(Options.among(locals()), request, output_type, slices=True)
        centers, options = self._geometry(request, center, options)
        plan, every, columns = request.plan, range(len(centers)), request.sinograms.shape[2]
        filler = filler_for(self, plan.angles, columns, centers, options)
        if isinstance(beam, ConeBeam) and (warning := Coverage(beam, len(every), columns, centers[0]).warning(every)):
            warnings.warn(warning, stacklevel=3)
        read = self._row_reader(request.read, plan, centers, slices=True)
        if isinstance(filler, ConeFiller):
            results = filler.results(read, every, centers, None)
        else:
            results = reconstruct(filler.slices(map(read, every), every), filler, centers)
        output = FCDMSliceOutput(*self._collect(results, request, output_type))
        return output if return_dict else output.to_tuple()

    def row_reach(self, rounds: int | None = None) -> int:
        """How many adjacent rows on either side a row's result depends on."""
        return fill_of(self).reach(rounds)

    @torch.no_grad()
    def stream(
        self,
        read: Callable[[int], ArrayLike],
        rows: range,
        total_rows: int,
        angles: ArrayLike,
        center: float | ArrayLike,
        *,
        target_angles: ArrayLike | None = None,
        slices: bool = False,
        calibration: Sequence[float] | None = None,
        seed: int = 0,
        workspace: Workspace | None = None,
        **options: Any,
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Fill a volume that need not fit in memory. Yields each of `rows` as it is done, with its std or `None`.

        A row's result does not depend on `rows`, so ranges can be shared out and resumed. A cone beam is the
        exception: `rows` are solved together with those that see the same slices, before the first is yielded.

        Args:
            read: gives a row's measured `(views, columns)`, with NaN where a pixel was not measured. It is called
                once a row, in ascending order; with `adjacent` also for up to `row_reach` rows beyond `rows`.
                For a cone, one row is read ahead of its turn as well.
            total_rows: the detector's rows.
            center: one number, or one for each of `total_rows`.
            slices: yield what `reconstruct` gives, not the views at `target_angles`.
            calibration: the self-check's, for `return_std`. Without it each row is calibrated, at twice the cost.
            seed: of the samples.
            workspace: keeps a cone's volume while it is solved; by default in memory. The commands' is on disk.
            options: as in the call, or with `slices` as in `reconstruct`. A `beam` must have its `sense`.
        """
        if rows.step != 1 or not 0 <= rows.start < rows.stop <= total_rows:
            raise ValueError(f"rows must be a run of the rows 0 to {total_rows - 1}, got {rows}.")
        given = Options(**options)
        if given.beam is not None and getattr(given.beam, "sense", 1) is None:
            raise ValueError("A stream cannot look ahead to find the way that the fan turns: give beam its sense.")
        if slices:
            fill_of(self).require("slices")
        elif given.size is not None or given.fidelity is not None:
            raise ValueError("size and fidelity are those of slices: give slices=True, or leave them out.")

        @lru_cache(maxsize=1)
        def sinogram(row: int) -> Tensor:
            if (views := as_sinograms(read(row))).isnan().any():
                fill_of(self).require("missing pixels")
            return views

        reach = self.row_reach(given.rounds) if given.adjacent or isinstance(given.beam, ConeBeam) else 0
        indices = range(max(0, rows.start - reach), min(total_rows, rows.stop + reach))
        views, columns = sinogram(indices[0]).shape
        if isinstance(given.beam, ConeBeam):
            given.beam.check_shape(total_rows, columns)
        plan = plan_views(angles, np.zeros(views, bool), target_angles)
        settled = given.settled(self, len(plan.angles), columns)
        centers = read_centers(center, total_rows, columns)
        filler = filler_for(self, plan.angles, columns, centers, settled, _seeded(seed))
        measured: Iterator[Row] = map(self._row_reader(sinogram, plan, centers, slices), indices)
        scale = Calibration(tuple(calibration)) if calibration and settled.num_samples == 1 else None
        if isinstance(filler, ConeFiller):
            work = workspace or filler.workspace()
            again: Callable[[int], Tensor] = sinogram
            if isinstance(beam := filler.options.beam, ConeBeam):
                solved = Coverage(beam, total_rows, columns, centers[0]).rows_for(rows)
                (copy,) = work.make(each(lambda row: [sinogram(row)]), solved, 8, alone=True)
                again = partial(read_one, copy)
            results = filler.results(
                self._row_reader(again, plan, centers, slices), rows, centers, None if slices else plan, scale, work
            )
        elif slices:
            results = reconstruct(filler.slices(measured, rows), filler, centers)
        else:
            if not len(plan.wanted) and not settled.denoise:
                measured = skip_complete(measured)
            filled = filler.views(filler.slices(measured, rows), plan.wanted)
            results = map(partial(restore, filler=filler, plan=plan, calibration=scale), filled)
        for values, std in results:
            yield to_numpy(values), None if std is None else to_numpy(std)
        self.maybe_free_model_hooks()

    def _row_reader(
        self, read: Callable[[int], Tensor], plan: ViewPlan, centers: np.ndarray, slices: bool = False
    ) -> Callable[[int], Row]:
        device, live = self._execution_device, (lambda index: plan.without_stuck(read(index))) if slices else read
        return lambda index: next(read_rows(live, [index], plan, centers, device))

    def _collect(self, results: Iterable[Result], request: Request, output_type: str) -> list[Any]:
        """The slices' values, and their std if there is one, each stacked as the input was."""
        count = len(request.sinograms)
        stacks: list[Tensor] = []
        with self.progress_bar(total=count) as bar:
            for index, result in enumerate(results):
                parts = [part for part in result if part is not None]
                stacks = stacks or [part.new_empty(count, *part.shape) for part in parts]
                for stack, part in zip(stacks, parts, strict=True):
                    stack[index] = part
                bar.update()
        self.maybe_free_model_hooks()
        stacks = [stack if request.batched else stack[0] for stack in stacks]
        return stacks if output_type == "pt" else [to_numpy(stack) for stack in stacks]

    def _settle(self, options: Options, request: Request, output_type: str, slices: bool = False) -> Options:
        if output_type not in ("np", "pt"):
            raise ValueError(f"output_type must be 'np' or 'pt', got {output_type!r}.")
        if isinstance(options.beam, ConeBeam):
            options.beam.check_shape(*request.sinograms.shape[::2])
        if request.gaps is not None:
            fill_of(self).require("a mask of pixels")
        if (slices or len(request.plan.wanted)) and (warning := limited_angle_warning(request.plan.angles)):
            warnings.warn(warning, stacklevel=4)
        return options.settled(self, len(request.plan.angles), request.sinograms.shape[2])

    def _geometry(self, request: Request, center: Any, options: Options) -> tuple[np.ndarray, Options]:
        count, _, columns = request.sinograms.shape
        centers = None if center is None else read_centers(center, count, columns)
        if centers is None or (options.beam is not None and options.beam.sense is None):
            beam, sample = options.beam, range(0, count, math.ceil(count / 8))
            if isinstance(beam, ConeBeam):  # Only near the source's plane is a row a fan.
                cone = Coverage(beam, count, columns, (columns - 1) / 2)
                near = cone.trial_rows(lambda rows: [request.plan.measured(request.read(row))[2] for row in rows])
                beam, sample = beam.fan, near[:: math.ceil(len(near) / 8)]
            spread = [request.plan.measured(request.read(index)) for index in sample]
            tallest = max(span for _, _, span in spread) or 1.0
            stack = torch.stack([bridge_gaps(views, views.isnan()) * (span / tallest) for views, _, span in spread])
            known = None if centers is None else float(np.median(centers))
            found, beam = find_geometry(stack.to(self._execution_device), request.plan.angles, known, beam)
            centers = np.full(count, found) if centers is None else centers
            options = replace(options, beam=beam and options.beam and replace(options.beam, sense=beam.sense))
        return centers, options

    def _calibrate_volume(self, filler: Filler, request: Request, centers: np.ndarray) -> Calibration | None:
        """Adjacent rows share one calibration. A slice that stands alone gets its own, as it comes."""
        if not (filler.options.adjacent and filler.options.return_std) or filler.options.num_samples > 1:
            return None
        count = min(_CALIBRATION_ROWS, math.ceil(len(centers) / 8))
        sample = ((np.arange(count) + 0.5) * len(centers) / count).astype(int)
        rows = read_rows(request.read, sample.tolist(), request.plan, centers, self._execution_device)
        filled = [row for row in rows if row.span]
        return filler.calibrate(filled, request.plan.wanted) if filled else None


def _generators(given: Any, slices: int) -> Callable[[int], torch.Generator | None]:
    generators = list(given) if isinstance(given, Sequence) else [given] * slices
    if len(generators) != slices:
        raise ValueError(f"Give one generator, or one for each of the {slices} slices; got {len(generators)}.")
    return generators.__getitem__


def _seeded(seed: int) -> Callable[[int], torch.Generator]:
    """A generator for each row, which makes its samples the same however the rows are split."""

    @lru_cache(maxsize=64)
    def generator(row: int) -> torch.Generator:
        return torch.Generator().manual_seed(int(np.random.SeedSequence([seed, row]).generate_state(1)[0]))

    return generator
