"""Write simulated full scans, with the defects of real instruments, as .npz files."""

import argparse
import zipfile
from pathlib import Path

from .options import at_least

_MARK = b"Simulated by fcdm-diffusers"  # The archive's comment. A real scan can have the same arrays.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="DIR")
    add("--overwrite", action="store_true", help="replace simulated scans of the same names")
    add("--count", type=at_least(1), default=16, help="default: %(default)s")
    add("--columns", type=at_least(1), help="32 to 8192 (default: varied, 192 to 2048)")
    add("--views", type=at_least(1), help="8 to 8192 (default: varied)")
    add("--slices", nargs="+", type=Path, metavar="DIR", help="scan these DICOM, TIFF or PNG slices, not phantoms")
    add("--volumes", nargs="+", type=Path, metavar="DIR", help="scan pieces of these NumPy or TIFF volumes")
    add("--rows", type=at_least(1), default=1, help="adjacent detector rows (default: %(default)s)")
    add("--seed", type=at_least(0), default=0)


def run(args: argparse.Namespace) -> None:
    for name, value, least in (("columns", args.columns, 32), ("views", args.views, 8)):
        if value is not None and not least <= value <= 8192:
            raise ValueError(f"--{name} must lie between {least} and 8192, got {value}.")
    files = [args.output / f"scan_{index:05d}.npz" for index in range(args.count)]
    args.output.mkdir(parents=True, exist_ok=True)

    import numpy as np
    from tqdm.auto import tqdm

    from ..data.objects import Objects
    from ..data.simulation import SimulatedScans
    from ..data.slices import SliceFolder, VolumeFolder
    from ..volumes.places import check_file

    for file in files:
        check_file(file, _is_simulated, [], args.overwrite)

    widths = (args.columns, args.columns) if args.columns else SimulatedScans.columns
    # The 2 keeps these scans apart from those that training draws.
    objects = Objects(SliceFolder(args.slices or ()), VolumeFolder(args.volumes or ()), 1.0)
    scans = SimulatedScans(args.count, (args.seed, 2), widths, args.views, objects, args.rows, single_share=0.0)
    for index, file in enumerate(tqdm(files, "Simulating", unit="scan", disable=None)):
        scan = scans[index]
        np.savez(
            file,
            sinogram=scan.sinograms if args.rows > 1 else scan.sinograms[0],
            angles=scan.angles,
            center=scan.center,
        )
        with zipfile.ZipFile(file, "a") as archive:
            archive.comment = _MARK
    print(f"Wrote {len(files)} scan(s) in {args.output}.")


def _is_simulated(file: Path) -> bool:
    if not zipfile.is_zipfile(file):
        return False
    with zipfile.ZipFile(file) as archive:
        return archive.comment == _MARK
