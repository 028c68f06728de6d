"""Times one library's cone-beam reconstruction for `cone.py`. It imports only that library, so any Python will do.

Each function takes `(views, rows, columns)`, radians and the source's distance in columns, and gives the call to time.
"""

import json
import os
import sys
import time
from collections.abc import Callable

import numpy as np

Call = Callable[[], np.ndarray]


def fcdm(views: np.ndarray, angles: np.ndarray, focal: float, model: str) -> Call:
    from fcdm_diffusers import FCDMInpaintPipeline
    from fcdm_diffusers.physics import ConeBeam

    pipe, beam = FCDMInpaintPipeline.from_pretrained(model), ConeBeam(focal, focal, 1, sense=-1)
    center = (views.shape[2] - 1) / 2
    return lambda: np.asarray(pipe.reconstruct(views.swapaxes(0, 1), angles=angles, center=center, beam=beam)[0])


def fdk(views: np.ndarray, angles: np.ndarray, focal: float, _: str) -> Call:
    import torch

    from fcdm_diffusers.physics import ConeBeam, fbp

    beam = ConeBeam(focal, focal, 1, sense=-1)
    return lambda: fbp(torch.from_numpy(views).transpose(0, 1), angles, beam=beam).numpy()


def rtk(views: np.ndarray, angles: np.ndarray, focal: float, _: str) -> Call:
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


def mbirjax(views: np.ndarray, angles: np.ndarray, focal: float, _: str) -> Call:
    """With its default settings, but on one device with all cores: two on two cores wait for each other, and abort."""
    os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")
    from mbirjax import ConeBeamModel

    model = ConeBeamModel(views.shape, angles, source_detector_dist=focal, source_iso_dist=focal)
    return lambda: np.moveaxis(np.asarray(model.recon(views, print_logs=False, logfile_path="mbirjax.log")[0]), -1, 0)


def main(name: str, model: str, calls: str) -> None:
    """Reads scan.npz, and writes slices.npy and the seconds.json of each call. The first may compile."""
    scan, seconds = np.load("scan.npz"), []
    call = {one.__name__: one for one in (fcdm, fdk, rtk, mbirjax)}[name](
        scan["views"], scan["angles"], float(scan["focal"]), model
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
