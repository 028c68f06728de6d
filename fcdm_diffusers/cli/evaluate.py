"""Tell from a full scan how many views the next one needs, and score every method of filling views."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ..options.declaring import keywords
from ..options.volumes import Loading
from .options import add_model_arguments, at_least, load_pipeline, ratio
from .scan_options import add_scan_arguments, scan_options

if TYPE_CHECKING:
    from ..io import Scan

_PAPERS_SIZE, _LEAST_SIZE = 512, 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scans", nargs="+", type=Path, metavar="SCAN", help="full scans, or the folder of LoDoPaB-CT")
    add("--tomobank", action="store_true", help="prepare and split the scans as the paper does; score the test split")
    add(
        "--resize", type=at_least(0), metavar="N", help="a test split's views and columns (default: 512; 0 leaves them)"
    )
    add("--csv", type=Path, default=Path("fcdm-evaluation.csv"), metavar="FILE", help="default: %(default)s")
    add("--picture", type=Path, metavar="FILE.png", help="default: beside the CSV")
    add("--overwrite", action="store_true", help="replace those of an earlier run")
    add_curve = parser.add_mutually_exclusive_group().add_argument
    add_curve("--no-curve", action="store_true", help="leave out the slices from fewer views")
    add_curve("--views", nargs="+", type=at_least(8), metavar="N", help="counts to reconstruct one scan from")
    add("--ratios", nargs="+", type=ratio, default=[0.4, 0.6, 0.8], metavar="R", help="the shares of views to remove")
    add("--slices", type=at_least(1), metavar="N", help="evenly spaced ones (default: 1 a scan, or a whole test split)")
    add("--seed", type=at_least(0), default=0, help="of the random masks")
    add_model_arguments(parser)
    add_scan_arguments(parser)


def run(args: argparse.Namespace) -> None:
    import numpy as np
    from tqdm.auto import tqdm

    from ..data.held_out import held_out_of
    from ..data.masks import PATTERNS, make_mask
    from ..evaluation.curve import is_curve
    from ..evaluation.figures import save_pictures
    from ..evaluation.subjects import subjects_of
    from ..evaluation.table import draw_fills, fill_by_every_method, format_table, is_table, score_fills, write_csv
    from ..io import open_scan
    from ..volumes.places import check_file, is_picture

    picture = args.picture or args.csv.with_suffix(".png")
    if picture.resolve() == args.csv.resolve():
        raise ValueError(f"{picture} is named twice, as the table and as the picture.")
    check_file(args.csv, is_table, args.scans, args.overwrite)
    check_file(picture, is_picture, args.scans, args.overwrite)
    curve_files = [path.with_stem(f"{path.stem}-views") for path in (args.csv, picture)]
    for path, is_ours in zip(curve_files, (is_curve, is_picture), strict=True):
        check_file(path, is_ours, [*args.scans, args.csv, picture], args.overwrite)
    size = _PAPERS_SIZE if args.resize is None else args.resize
    if 0 < size < _LEAST_SIZE:
        raise ValueError(f"--resize must be 0 or at least {_LEAST_SIZE}, got {size}.")
    held_out, subjects = held_out_of(args.scans, args.tomobank, scan_options(args), size, args.slices), []
    if args.views and (held_out is not None or len(args.scans) > 1):
        raise ValueError("--views is for a single scan.")
    if held_out is not None:
        print(f"The test split of {held_out.name} has {len(held_out.scans):,} slices.")
    elif args.resize:
        raise ValueError("--resize is for the test splits of LoDoPaB-CT and of --tomobank.")
    else:
        for path in args.scans:
            with open_scan(path, **scan_options(args)) as scan:
                print(f"{path}:", *scan.notes, sep="\n  ")
                subjects += subjects_of(scan, path, args.slices or 1, scan.beam)
                if len(args.scans) == 1 and not args.no_curve:
                    _count_views(scan, args, *curve_files)

    pipe, results = load_pipeline(args), []
    pictures: list = []
    masks = [(pattern, share) for pattern in PATTERNS for share in sorted(set(args.ratios))]
    for number, subject in enumerate(tqdm(held_out or subjects, "Evaluating", unit="slice", disable=None)):
        seed = [args.seed, number] if held_out else args.seed  # A data set's table is a mean over masks too.
        for pattern, share in masks:
            missing = make_mask(len(subject.angles), share, pattern, np.random.default_rng(seed))
            filled = fill_by_every_method(pipe, subject, missing)
            results += score_fills(subject, pattern, share, filled)
            if (pattern, share) == ("random", max(args.ratios)) and len(pictures) < 16:
                pictures.append(draw_fills(subject, missing, f"{share:.0%} missing", filled))
    print(f"Mean of {len(held_out or subjects)} slice(s): the slice by FBP (the sinogram)\n{format_table(results)}")
    write_csv(args.csv, results)
    save_pictures(picture, pictures)
    print(f"Wrote {args.csv} and {picture}.")


def _count_views(scan: "Scan", args: argparse.Namespace, table: Path, picture: Path) -> None:
    from ..evaluation.curve import draw_curve, format_curve, write_curve
    from ..evaluation.figures import save_pictures
    from ..volumes.thinning import plan_counts, score_counts

    plan = plan_counts(scan, args.views)
    points = score_counts(args.scans[0], scan, plan, args.slices or 1, print, **keywords(args, Loading)) if plan else []
    if len(points) < 2:
        print(f"{args.scans[0]} has too few views to tell how many the next scan needs.")
        return
    print(format_curve(points))
    write_curve(table, points)
    save_pictures(picture, [draw_curve(points)])
    print(f"Wrote {table} and {picture}.\n")
