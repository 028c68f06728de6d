"""Remove views from full scans, fill them by every method, and score the results."""

import argparse
from pathlib import Path

from .options import add_model_arguments, at_least, check_new_files, load_pipeline, ratio
from .scan_options import add_scan_arguments, scan_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scans", nargs="+", type=Path, metavar="SCAN", help="fully sampled, in any format that inpaint reads")
    add("--csv", type=Path, default=Path("fcdm-evaluation.csv"), metavar="FILE", help="default: %(default)s")
    add("--picture", type=Path, metavar="FILE.png", help="default: beside the CSV")
    add("--overwrite", action="store_true", help="replace those files")
    add("--ratios", nargs="+", type=ratio, default=[0.4, 0.6, 0.8], metavar="R", help="the shares of views to remove")
    add("--slices", type=at_least(1), default=1, metavar="N", help="evenly spaced slices of each scan (default: 1)")
    add("--seed", type=at_least(0), default=0, help="of the random masks")
    add_model_arguments(parser)
    add_scan_arguments(parser)


def run(args: argparse.Namespace) -> None:
    picture = args.picture or args.csv.with_suffix(".png")
    check_new_files([args.csv, picture], args.overwrite, inputs=args.scans)

    import numpy as np
    from tqdm.auto import tqdm

    from ..data.masks import PATTERNS, make_mask
    from ..evaluation.figures import draw_comparison, save_pictures
    from ..evaluation.table import fill_by_every_method, format_table, score_fills, write_csv
    from ..io import open_scan
    from ..physics import find_center
    from ..physics.geometry import arc_order

    slices = []
    for path in args.scans:
        with open_scan(path, **scan_options(args)) as scan:
            print(f"{path}:", *scan.notes, sep="\n  ")
            rows = np.unique(((np.arange(args.slices) + 0.5) * scan.rows / args.slices).astype(int))
            order = arc_order(scan.angles)
            stack = np.concatenate([scan.line_integrals(slice(row, row + 1))[:, order] for row in rows])
            angles = np.unwrap(scan.angles[order] % (2 * np.pi))
            center = find_center(stack, angles) if scan.center is None else scan.center
        for row, full in zip(rows, stack, strict=True):
            if not np.ptp(full):
                raise ValueError(f"Row {row} of {path} is blank, so it has no PSNR. Choose other --slices.")
            slices.append((f"{path.name}:{row}" if scan.rows > 1 else path.name, full, angles, center))

    pipe, results = load_pipeline(args), []
    pictures: list = []
    masks = [(pattern, share) for pattern in PATTERNS for share in sorted(set(args.ratios))]
    for name, full, angles, center in tqdm(slices, "Evaluating", unit="slice", disable=None):
        for pattern, share in masks:
            missing = make_mask(len(angles), share, pattern, np.random.default_rng(args.seed))
            filled = fill_by_every_method(pipe, full, missing, angles, center)
            results += score_fills((name, pattern, share), filled, full, angles, center)
            if (pattern, share) == ("random", max(args.ratios)) and len(pictures) < 16:
                sparse = {f"{share:.0%} missing": np.where(missing[:, None], np.nan, full)}
                pictures.append(draw_comparison({**sparse, **filled, name: full}, angles, center))
    print(f"Mean of {len(slices)} slice(s): sinogram (FBP)\n{format_table(results)}")
    write_csv(args.csv, results)
    save_pictures(picture, pictures)
    print(f"Wrote {args.csv} and {picture}.")
