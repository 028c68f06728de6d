"""Simulate a noisy, sparse scan of a volume, fill it, and compare the slices in figures and a picture."""

import argparse
from pathlib import Path

from .options import add_model_arguments, at_least, load_pipeline, ratio

_DEFAULT = Path("fcdm-demo.png")
_ROWS, _PHOTONS = 9, 5000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=_DEFAULT, metavar="FILE.png", help="default: %(default)s")
    add("--overwrite", action="store_true", help="replace an earlier picture of another name than the default")
    add("--ratio", type=ratio, default=0.8, help="the share of views to remove (default: %(default)s)")
    add("--seed", type=at_least(0), default=0, help="of the pores and the noise")
    add("--beam", choices=["parallel", "cone"], default="parallel", help="of the scan (default: %(default)s)")
    add_model_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from ..volumes.places import check_file, is_picture

    check_file(args.output, is_picture, [], args.overwrite or args.output == _DEFAULT)
    (_show_cone if args.beam == "cone" else _show_parallel)(args)
    print(f"Wrote {args.output}.")


def _show_cone(args: argparse.Namespace) -> None:
    import numpy as np

    from ..data.demo_cone import demo_cone
    from ..data.masks import make_mask
    from ..evaluation.comparison import compare_cone_volumes
    from ..evaluation.figures import draw_panels, save_pictures
    from ..evaluation.metrics import slice_psnr

    rng = np.random.default_rng(args.seed)
    full, angles, center, beam, truth = demo_cone(rng, _PHOTONS)
    kept, (rows, _, columns) = ~make_mask(len(angles), args.ratio, "periodic", rng), full.shape
    volumes = compare_cone_volumes(load_pipeline(args), full[:, kept], angles[kept], center, beam)
    level, far = round(beam.level(rows)), 3 * rows // 4
    degrees = np.degrees(np.arctan((far - level) / beam.focal_length))
    print(
        f"A simulated cone-beam scan of {rows} rows and {columns} columns at {_PHOTONS:,} photons a ray, with "
        f"{kept.sum()} of {len(kept)} views measured.\n"
        f"{'slice PSNR':20}{'level with the source':>22}{f'{degrees:.0f}° from it':>14}"
    )
    labels = []
    for method, volume in volumes.items():
        near_score, far_score = (slice_psnr(volume[row], truth[row], center) for row in (level, far))
        print(f"{method:20}{near_score:22.2f}{far_score:14.2f}")
        labels.append(f"{method}: {far_score:.1f} dB")
    shown = [*volumes.values(), truth]
    cuts = [[volume[far] for volume in shown], [volume[:, columns // 2] for volume in shown]]
    save_pictures(args.output, [draw_panels([*labels, f"truth, {degrees:.0f}° from the source's plane"], cuts)])


def _show_parallel(args: argparse.Namespace) -> None:
    import numpy as np

    from ..data.masks import make_mask
    from ..data.simulation import demo_volume
    from ..evaluation.comparison import compare_slices
    from ..evaluation.figures import draw_panels, save_pictures
    from ..evaluation.metrics import score, slice_psnr

    rng = np.random.default_rng(args.seed)
    scan = demo_volume(rng, _ROWS, photons=_PHOTONS)
    assert scan.flawless is not None
    missing = make_mask(len(scan.angles), args.ratio, "periodic", rng)
    clean = scan.flawless[0][_ROWS // 2]
    results = compare_slices(load_pipeline(args), scan.sinograms, missing, scan.angles, scan.center, clean)
    truth = results["truth"][0]
    print(
        f"A simulated scan of {_ROWS} rows and {len(truth)} columns at {_PHOTONS:,} photons a ray, with "
        f"{(~missing).sum()} of {len(missing)} views measured.\n"
        "The middle row against its noise-free truth; TV has the best of several weights.\n"
        f"{'':8}{'slice PSNR':>12}{'slice SSIM':>12}{'sinogram PSNR':>15}"
    )
    labels = {"sparse": f"FBP of {(~missing).sum()} of {len(missing)} views", "truth": "truth"}
    for method in ("linear", "TV", "FCDM"):
        image, views = results[method]
        psnr = slice_psnr(image, truth, scan.center)
        print(f"{method:8}{psnr:12.2f}{score(image, truth).ssim:12.4f}{score(views, clean).psnr:15.2f}")
        labels[method] = f"{method}: {psnr:.1f} dB"
    save_pictures(
        args.output, [draw_panels([labels[name] for name in results], list(zip(*results.values(), strict=True)))]
    )
