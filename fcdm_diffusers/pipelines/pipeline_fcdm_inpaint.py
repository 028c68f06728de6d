"""The FCDM pipeline."""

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

from ..geometry import ConeBeam, FanBeam, Geometry
from ..models import BFDCAutoencoderKL, FCDMUNet2DModel, FEMEModel, SlicePriorModel
from ..physics.volume.stacks import Workspace, each, read_one
from ..recon.conditioning import LITERAL_PLANES, PRIOR_PLANES
from ..recon.fills import reach_of, require_prior
from ..recon.method import Method, Result
from ..recon.options import CALLBACK_TENSORS, Callback, Options
from ..recon.plan import ViewPlan
from ..recon.rows import ReadRow, Row
from ..recon.uncertainty import ErrorScale
from ..schedulers import FANSScheduler
from . import checkpoints, hub
from .finding import settled_geometry
from .inputs import Request, as_sinograms, read_geometry, read_request, read_targets
from .series import reconstruct_frames


@dataclass
class FCDMPipelineOutput(BaseOutput):
    """
    Attributes:
        sinograms: the filled sinograms, in the input's units and with its leading shape.
        std: with `return_std`, or `num_samples` above 1, each pixel's expected error against what the detector
            would have measured, noise included; 0 where a measured pixel is given back.
        geometry: that of the given views, with all that was found.
    """

    sinograms: np.ndarray | Tensor
    std: np.ndarray | Tensor | None = None
    geometry: Geometry | None = None


@dataclass
class FCDMSliceOutput(BaseOutput):
    """
    Attributes:
        images: the slices `(..., size, size)` in attenuation per column, oriented as `fbp`'s.
        std: with `return_std`, each pixel's expected error.
        geometry: that of the given views, with all that was found.
    """

    images: np.ndarray | Tensor
    std: np.ndarray | Tensor | None = None
    geometry: Geometry | None = None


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
        geometry: Geometry | None = None,
        target_angles: ArrayLike | Tensor | None = None,
        target_geometry: Geometry | None = None,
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
            geometry: in the place of `angles`, `center`, `beam` and `adjacent`; for any kind of scan.
            target_angles: the angles of the result. By default `angles`.
            target_geometry: or else its views' poses.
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
            batch_size: the rows that go through each step at once; by default 1 on a CPU, and up to 32 on a GPU.
            callback_on_step_end: called as `(pipe, step, timestep, tensors)` after each step of each batch. It may
                return new latents as `{"latents": ...}`.
            callback_on_step_end_tensor_inputs: which tensors, of "latents" (the default), "condition", "prediction".
            output_type: "np" or "pt".
        """
        options, request = Options.among(locals()), self._request(sinogram, mask, output_type)
        geometry = read_geometry(request.sinograms.shape, geometry, angles, center, beam, adjacent)
        plan = ViewPlan.of(geometry, request.missing, targets := read_targets(geometry, target_angles, target_geometry))
        options, idle = options.settled(self, plan.geometry), not (len(plan.wanted.angles) or denoise)
        if idle and request.gaps is None:
            if mask is None and targets is geometry:
                warnings.warn(
                    "No view is missing: give mask or target_angles, or set the missing rows to NaN.", stacklevel=3
                )
            plan = replace(plan, geometry=Geometry.circular(plan.geometry.angles, geometry.rows, geometry.columns))
        else:
            geometry = settled_geometry(geometry, plan, request.read, self._execution_device)
            plan = ViewPlan.of(geometry, request.missing, read_targets(geometry, target_angles, target_geometry))
        if len(plan.wanted.angles):
            _warn(plan.geometry.gap_warning())

        method = Method(self, plan.geometry, options, _generators(generator, geometry.rows))
        read = self._reader(request.read, plan, options)
        scale = None if idle and request.gaps is None else method.shared_error_scale(read, plan.wanted)
        stacks = self._collect(
            method.fill(read, range(geometry.rows), plan, scale), geometry.rows, request, output_type
        )
        return FCDMPipelineOutput(*stacks, geometry=geometry) if return_dict else tuple(stacks)  # type: ignore[misc]

    @torch.no_grad()
    def reconstruct(
        self,
        sinogram: ArrayLike | Tensor,
        mask: ArrayLike | Tensor | None = None,
        angles: ArrayLike | Tensor | None = None,
        center: float | ArrayLike | None = None,
        *,
        geometry: Geometry | None = None,
        beam: FanBeam | None = None,
        adjacent: bool = False,
        return_std: bool = False,
        rounds: int | None = None,
        num_inference_steps: int | None = None,
        projector: str = "nufft",
        batch_size: int | None = None,
        size: int | str | None = None,
        fidelity: float | None = None,
        views_per_frame: int | None = None,
        output_type: str = "np",
        return_dict: bool = True,
    ) -> FCDMSliceOutput | tuple:
        """Reconstruct the slices of a sparse scan, from its filled and denoised views. Arguments as in the call, and:

        Args:
            size: the slices' width in voxels, about the axis; by default the detector's, or for an offset scan
                "full", which holds all that was seen.
            fidelity: 0 gives the smoothest slice, 1 the one most faithful to the measured views; by default the
                checkpoint's own.
            views_per_frame: the views are a time series on one circle, in the order of their taking. The slices
                then get a first axis of frames.
        """
        require_prior(self, "reconstruct")
        options, request = Options.among(locals()), self._request(sinogram, mask, output_type)
        geometry = read_geometry(request.sinograms.shape, geometry, angles, center, beam, adjacent)
        if views_per_frame is not None:
            stacks, geometry = reconstruct_frames(
                self, request, geometry, views_per_frame, options, self._execution_device
            )
            stacks = [stack if request.batched else stack[:, 0] for stack in stacks]
            stacks = [
                torch.from_numpy(one).to(request.sinograms.device) if output_type == "pt" else one for one in stacks
            ]
            return FCDMSliceOutput(*stacks, geometry=geometry) if return_dict else tuple(stacks)  # type: ignore[misc]
        options = options.settled(self, (plan := ViewPlan.of(geometry, request.missing)).geometry)
        geometry = settled_geometry(geometry, plan, request.read, self._execution_device)
        plan, every = ViewPlan.of(geometry, request.missing), range(plan.geometry.shape[0])
        _warn(plan.geometry.gap_warning(), plan.geometry.unseen_warning(every))

        read = plan.reader(request.read, self._execution_device, without_stuck=True)
        stacks = self._collect(
            Method(self, plan.geometry, options).reconstruct(read, every), len(every), request, output_type
        )
        return FCDMSliceOutput(*stacks, geometry=geometry) if return_dict else tuple(stacks)  # type: ignore[misc]

    def row_reach(self, rounds: int | None = None) -> int:
        """How many adjacent rows on either side a row's result depends on."""
        return reach_of(self, rounds)

    @torch.no_grad()
    def stream(
        self,
        read: Callable[[int], ArrayLike],
        rows: range,
        total_rows: int | None = None,
        angles: ArrayLike | None = None,
        center: float | ArrayLike | None = None,
        *,
        geometry: Geometry | None = None,
        target_angles: ArrayLike | None = None,
        target_geometry: Geometry | None = None,
        slices: bool = False,
        calibration: Sequence[float] | None = None,
        seed: int = 0,
        beam: FanBeam | None = None,
        adjacent: bool = False,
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
            geometry: in the place of `total_rows`, `angles`, `center`, `beam` and `adjacent`.
            slices: yield what `reconstruct` gives, not the views at `target_angles`.
            calibration: the self-check's, for `return_std`. Without it each row is calibrated, at twice the cost.
            seed: of the samples.
            workspace: keeps a cone's volume while it is solved; by default in memory. The commands' is on disk.
            beam: must have its `sense`.
            options: as in the call, or with `slices` as in `reconstruct`.
        """
        given = Options(**options)
        if slices:
            require_prior(self, "slices")
        elif given.size is not None or given.fidelity is not None:
            raise ValueError("size and fidelity are those of slices: give slices=True, or leave them out.")

        @lru_cache(maxsize=1)
        def sinogram(row: int) -> Tensor:
            if (views := as_sinograms(read(row))).isnan().any():
                require_prior(self, "missing pixels")
            return views

        total = geometry.shape[0] if geometry and slices else geometry.rows if geometry else total_rows or 0
        if rows.step != 1 or not 0 <= rows.start < rows.stop <= total:
            raise ValueError(f"rows must be a run of the rows 0 to {total - 1}, got {rows}.")
        if geometry is None:
            reach = self.row_reach(given.rounds) if adjacent or isinstance(beam, ConeBeam) else 0
            shape = total, *sinogram(max(0, rows.start - reach)).shape
            geometry = read_geometry(shape, None, angles, center, beam, adjacent)
        if not geometry.is_settled:
            raise ValueError(
                "A stream cannot look ahead to find the axis or the way that a fan turns: give center and beam's sense."
            )
        plan = ViewPlan.of(geometry, None, read_targets(geometry, target_angles, target_geometry))
        settled = given.settled(self, plan.geometry)
        method = Method(self, plan.geometry, settled, _seeded(seed), workspace)
        again: Callable[[int], Tensor] = sinogram
        if geometry.couples_rows:  # Each row is needed several times, and by several threads.
            (copy,) = method.workspace().make(
                each(lambda row: [sinogram(row)]), plan.geometry.rows_for(rows), 8, alone=True
            )
            again = partial(read_one, copy)
        if slices:
            results = method.reconstruct(plan.reader(again, self._execution_device, without_stuck=True), rows)
        else:
            scale = ErrorScale(tuple(calibration)) if calibration and settled.num_samples == 1 else None
            results = method.fill(self._reader(again, plan, settled), rows, plan, scale)
        for values, *std in results:
            yield _to_numpy(values), _to_numpy(std[0]) if std else None
        self.maybe_free_model_hooks()

    def _request(self, sinogram: Any, mask: Any, output_type: str) -> Request:
        if output_type not in ("np", "pt"):
            raise ValueError(f"output_type must be 'np' or 'pt', got {output_type!r}.")
        if (request := read_request(sinogram, mask)).gaps is not None:
            require_prior(self, "a mask of pixels")
        return request

    def _reader(self, sinogram: Callable[[int], Tensor], plan: ViewPlan, options: Options) -> ReadRow:
        """Where no view is wanted, a streamed row with all its pixels needs no more work than a blank one."""

        def unless_complete(index: int) -> Row:
            return row if (row := read(index)).views.isnan().any() else replace(row, span=0.0)

        read = plan.reader(sinogram, self._execution_device)
        return read if len(plan.wanted.angles) or options.denoise or plan.geometry.is_volume else unless_complete

    def _collect(self, results: Iterable[Result], count: int, request: Request, output_type: str) -> list[Any]:
        """The slices' values, and their std if there is one, each stacked as the input was."""
        stacks: list[Tensor] = []
        with self.progress_bar(total=count) as bar:
            for index, parts in enumerate(results):
                stacks = stacks or [part.new_empty(count, *part.shape) for part in parts]
                for stack, part in zip(stacks, parts, strict=True):
                    stack[index] = part
                bar.update()
        self.maybe_free_model_hooks()
        stacks = [stack if request.batched or count > 1 else stack[0] for stack in stacks]
        return stacks if output_type == "pt" else [_to_numpy(stack) for stack in stacks]


def _warn(*sentences: str | None) -> None:
    for sentence in filter(None, sentences):
        warnings.warn(sentence, stacklevel=4)


def _to_numpy(values: Tensor) -> np.ndarray:
    return (values.float() if values.dtype == torch.bfloat16 else values).cpu().numpy()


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
