"""A simulated volume by every method, beside its truth."""

import warnings
from typing import Any

import numpy as np
import torch

from ..physics import ConeBeam, ConeProjector, NufftProjector
from ..pipelines import FCDMInpaintPipeline
from .baselines import TV_STRENGTHS, linear, total_variation
from .figures import reconstruct, within_view
from .metrics import slice_psnr


def compare_slices(
    pipe: FCDMInpaintPipeline,
    rows: np.ndarray,
    missing: np.ndarray,
    angles: np.ndarray,
    center: float,
    clean: np.ndarray,
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each method's slice and sinogram of the middle one of `rows`, whose noise-free views are `clean`.

    FCDM's slice is the plain FBP of its denoised views. TV gets the weight that is best with hindsight.
    """
    middle, measured, known = len(rows) // 2, rows[:, ~missing], angles[~missing]
    extras: dict[str, Any] = dict.fromkeys(("adjacent", "denoise"), pipe.prior is not None)
    given = measured.__getitem__, range(middle, middle + 1), len(rows), known, center
    ((ours, _),) = pipe.stream(*given, target_angles=angles, **extras)
    sparse, lines = np.where(missing[:, None], np.nan, rows[middle]), linear(measured[middle], known, angles, center)
    sparse_pair, linear_pair, our_pair, truth = (
        (reconstruct(views, angles, center), views) for views in (sparse, lines, ours, clean)
    )
    tried = (total_variation(measured[middle], known, center, strength) for strength in TV_STRENGTHS)
    tv = max(tried, key=lambda image: slice_psnr(image, truth[0], center))
    tv_views = NufftProjector(angles, len(tv), center).project(torch.from_numpy(tv)).numpy()
    return {"sparse": sparse_pair, "linear": linear_pair, "TV": (tv, tv_views), "FCDM": our_pair, "truth": truth}


def compare_cone_volumes(
    pipe: FCDMInpaintPipeline, measured: np.ndarray, angles: np.ndarray, center: float, beam: ConeBeam
) -> dict[str, np.ndarray]:
    """Each method's slices of a sparse cone-beam scan, `(rows, views, columns)`."""
    fdk = ConeProjector(angles, measured.shape[2], center, beam=beam).fbp(torch.from_numpy(measured)).numpy()
    volumes = {"FDK": np.stack([within_view(image, center) for image in fdk])}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Too few rays")  # At the top and the bottom, as the picture shows.
        for name, rays in (("FCDM, rows as fans", beam.fan), ("FCDM", beam)):
            volumes[name] = np.asarray(
                pipe.reconstruct(measured, angles=angles, center=center, beam=rays, adjacent=True)[0]
            )
    return volumes
