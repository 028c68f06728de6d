"""Simulate a sparse scan, fill it, print PSNR and SSIM, and save a picture."""

import argparse
from pathlib import Path

from .options import add_model_arguments, at_least, check_new_files, load_pipeline, ratio

_DEFAULT = Path("fcdm-demo.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=_DEFAULT, metavar="FILE.png", help="default: %(default)s")
    add("--overwrite", action="store_true", help="replace a file of another name than the default")
    add("--ratio", type=ratio, default=0.8, help="the share of views to remove (default: %(default)s)")
    add("--seed", type=at_least(0), default=0, help="of the pores, the noise and the mask")
    add_model_arguments(parser)


def run(args: argparse.Namespace) -> None:
    check_new_files([args.output], args.overwrite or args.output == _DEFAULT)

    import numpy as np

    from ..data.masks import make_mask
    from ..data.simulation import demo_scan
    from ..evaluation import save_comparison
    from ..evaluation.table import fill_by_every_method, score_fills

    rng = np.random.default_rng(args.seed)
    scan = demo_scan(rng)
    full, angles = scan.sinogram, scan.angles
    missing = make_mask(len(angles), args.ratio, "random", rng)
    filled = fill_by_every_method(load_pipeline(args), full, missing, angles, scan.center)
    rows = {row.method: row for row in score_fills(("demo", "random", args.ratio), filled, full, angles, scan.center)}
    print(f"A simulated scan of {full.shape[1]} columns, with {(~missing).sum()} of {len(angles)} views measured.")
    print(f"{'':13}{'PSNR':>7}{'SSIM':>8}{'FBP PSNR':>10}{'FBP SSIM':>10}")
    for row in rows.values():
        print(f"{row.method:13}{row.psnr:7.2f}{row.ssim:8.4f}{row.fbp_psnr:10.2f}{row.fbp_ssim:10.4f}")
    panels = {f"sparse: {(~missing).sum()} of {len(angles)} views": np.where(missing[:, None], np.nan, full)}
    panels |= {f"{method}: {rows[method].psnr:.1f} dB": filled[method] for method in ("linear", "FCDM")}
    save_comparison(args.output, {**panels, "truth": full}, angles, scan.center)
    print(f"Wrote {args.output}.")
