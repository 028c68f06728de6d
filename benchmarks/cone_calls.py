"""Times one library's cone-beam reconstruction for `cone.py`. It imports only that library, so any Python will do.

Each function takes `(views, rows, columns)`, radians, the source's distance in columns and its height in each view, and
gives the call to time.
"""

import json
import os
import sys
import time
from collections.abc import Callable

import numpy as np

Call = Callable[[], np.ndarray]


def fcdm(views: np.ndarray, angles: np.ndarray, focal: float, heights: np.ndarray, model: str) -> Call:
    from fcdm_diffusers import FCDMInpaintPipeline
    from fcdm_diffusers.physics import ConeBeam

    pipe, beam = FCDMInpaintPipeline.from_pretrained(model), ConeBeam(focal, focal, 1, sense=-1)
    (_, rows, columns), stack = views.shape, views.swapaxes(0, 1)
    if not heights.any():
        return lambda: np.asarray(pipe.reconstruct(stack, angles=angles, center=(columns - 1) / 2, beam=beam)[0])
    from fcdm_diffusers.physics import Geometry

    pitch = -2 * np.pi * np.ptp(heights) / np.ptp(angles)
    helix = Geometry.helical(angles, rows, columns, pitch, (columns - 1) / 2, beam)
    return lambda: np.asarray(pipe.reconstruct(stack, geometry=helix)[0])


def saddle(views: np.ndarray, angles: np.ndarray, focal: float, _: np.ndarray, model: str) -> Call:
    return _leaning(views, angles, focal, model, np.radians(15) * np.sin(2 * angles))


def laminography(views: np.ndarray, angles: np.ndarray, focal: float, _: np.ndarray, model: str) -> Call:
    return _leaning(views, angles, focal, model, np.radians(30) + 0 * angles)


def _leaning(views: np.ndarray, angles: np.ndarray, focal: float, model: str, leans: np.ndarray) -> Call:
    """The circular scan's volume, with air above and below it, is scanned anew with a detector that is also turned."""
    import torch

    from fcdm_diffusers import FCDMInpaintPipeline
    from fcdm_diffusers.geometry.stage import Stage
    from fcdm_diffusers.physics import ConeBeam, Geometry, TrajectoryProjector, fbp

    beam, (count, rows, columns) = ConeBeam(focal, focal, 1, sense=-1), views.shape
    volume = fbp(torch.from_numpy(views).transpose(0, 1), angles, beam=beam)
    volume[:2] = volume[-2:] = 0
    volume *= torch.from_numpy(np.hypot(*np.indices((columns,) * 2) - (columns - 1) / 2) < 0.45 * columns)
    stage = Stage(np.zeros((count, 3)), leans, np.radians(2), shape=(rows, columns, columns))
    geometry = Geometry.circular(angles, rows, columns, (columns - 1) / 2, beam).on(stage)
    pipe, stack = FCDMInpaintPipeline.from_pretrained(model), TrajectoryProjector(geometry).project(volume)
    return lambda: np.asarray(pipe.reconstruct(stack, geometry=geometry)[0])


def fdk(views: np.ndarray, angles: np.ndarray, focal: float, *_: object) -> Call:
    import torch

    from fcdm_diffusers.physics import ConeBeam, fbp

    beam = ConeBeam(focal, focal, 1, sense=-1)
    return lambda: fbp(torch.from_numpy(views).transpose(0, 1), angles, beam=beam).numpy()


def rtk(views: np.ndarray, angles: np.ndarray, focal: float, *_: object) -> Call:
    import itk
    from itk import RTK

    (_, rows, columns), kind = views.shape, itk.Image[itk.F, 3]  # type: ignore[assignment]
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.degrees(angles):
        geometry.AddProjection(focal, focal, float(angle))

    def call() -> np.ndarray:
        projections = itk.image_from_array(views)
        projections.SetOrigin([(1 - columns) / 2, (1 - rows) / 2, 0])
        volume = itk.image_from_array(np.zeros((columns, rows, columns), np.float32))
        volume.SetOrigin([(1 - columns) / 2, (1 - rows) / 2, (1 - columns) / 2])
        reconstruction = RTK.FDKConeBeamReconstructionFilter[kind].New(Geometry=geometry)
        reconstruction.SetInput(0, volume)
        reconstruction.SetInput(1, projections)
        reconstruction.Update()
        return itk.array_from_image(reconstruction.GetOutput()).swapaxes(0, 1)

    return call


def mbirjax(views: np.ndarray, angles: np.ndarray, focal: float, *_: object) -> Call:
    """With its default settings, but on one device with all cores: two on two cores wait for each other, and abort."""
    os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")
    from mbirjax import ConeBeamModel

    model = ConeBeamModel(views.shape, angles, source_detector_dist=focal, source_iso_dist=focal)
    return lambda: np.moveaxis(np.asarray(model.recon(views, print_logs=False, logfile_path="mbirjax.log")[0]), -1, 0)


def mbirtorch(views: np.ndarray, angles: np.ndarray, focal: float, heights: np.ndarray, _: str) -> Call:
    """With its default settings."""
    from mbirtorch import ConeBeamModel

    model = ConeBeamModel(views.shape, angles, focal, focal, helical_z_shifts=heights)
    return lambda: np.moveaxis(np.asarray(model.recon(views, print_logs=False, logfile_path="mbirtorch.log")[0]), -1, 0)


def main(name: str, model: str, calls: str) -> None:
    """Reads scan.npz, and writes slices.npy and the seconds.json of each call. The first may compile."""
    scan, seconds = np.load("scan.npz"), []
    call = {one.__name__: one for one in (fcdm, saddle, laminography, fdk, rtk, mbirjax, mbirtorch)}[name](
        scan["views"], scan["angles"], float(scan["focal"]), scan["heights"], model
    )
    for _ in range(int(calls)):
        start = time.perf_counter()
        slices = call()
        seconds.append(time.perf_counter() - start)
    np.save("slices.npy", slices)
    with open("seconds.json", "w") as file:
        json.dump(seconds, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
