"""The options of `inpaint_scan` and `reconstruct_scan`, beside those for reading the scan."""

import os
from dataclasses import dataclass
from functools import partial

from .declaring import SPAN, Declared, Group, Kind, number, one_of, option, whole

StrPath = str | os.PathLike[str]
Rows = range | slice | tuple[int | None, int | None] | str | None

_common, _output, _correction, _model, _machine = (
    partial(option, group=group)
    for group in (Group.COMMON, Group.OUTPUT, Group.CORRECTIONS, Group.MODEL, Group.MACHINE)
)
_SENSE = Kind("1 or -1", lambda sense: sense in (1, -1), int)
_PATH = Kind("a name", lambda name: isinstance(name, str | os.PathLike), os.fspath)
_SIZE = Kind(
    "a whole number of at least 8, or full",
    lambda size: size == "full" or whole(8).fits(size),
    lambda size: size if size == "full" else int(size),
)


@dataclass(frozen=True, kw_only=True)
class Loading(Declared):
    model: StrPath = _model("fcdm-small", "a bundled checkpoint, a folder or a Hub id", _PATH, metavar="NAME")
    device: str | None = _machine(None, "such as cpu or cuda:1 (default: a GPU where it has fast forms)")


@dataclass(frozen=True, kw_only=True)
class Running(Declared):
    """What may change between an interruption and the rest of a run, and the rows."""

    rows: Rows = _common(None, "only detector rows A to B - 1; the others still serve as evidence", SPAN, metavar="A:B")
    preview: StrPath | None = _output(None, "draw the middle slice before and after", _PATH, metavar="FILE.png")
    overwrite: bool = _output(False, "replace an earlier output, preview or report; never another file")
    workers: int | None = _machine(None, "processes (default: one a core, within the memory)", whole(1), metavar="N")


@dataclass(frozen=True, kw_only=True)
class Calibrating(Declared):
    """How the instrument is checked against the views."""

    tilt: float | None = option(
        None,
        "the axis' tilt, positive where its column grows with the row; 0 for an upright one",
        number("an angle in degrees"),
        metavar="DEGREES",
        group=Group.GEOMETRY,
    )
    sense: int | None = option(
        None, "which way a fan or a cone turns about the axis", _SENSE, metavar="{1,-1}", group=Group.GEOMETRY
    )
    align: bool = _correction(False, "remove the views' shifts however small, and also with --no-calibrate")
    no_calibrate: bool = _correction(False, "take the angles, the lengths and the values as they are given")
    force: bool = _correction(False, "go on though the views do not fit one another")


@dataclass(frozen=True, kw_only=True)
class Method(Calibrating, Loading):
    """What decides a row's values, beside the scan. The pipeline is handed those that it has options for."""

    std: bool = _output(False, "also write each pixel's expected error")
    rounds: int | None = _model(None, "rounds of the slice prior; fewer are faster", whole(1), metavar="N")
    steps: int | None = _model(None, "denoising steps, 0 for the fill alone", whole(0), metavar="N")
    projector: str = _machine("nufft", "torch-radon needs CUDA", one_of("nufft", "torch-radon"))

    @property
    def has_std(self) -> bool:
        return self.std


@dataclass(frozen=True, kw_only=True)
class Inpainting(Method):
    factor: int | None = _common(
        None,
        "K views for each step of the scan, which keeps all its views (default: fill the gaps, or about one a column)",
        whole(1),
        metavar="K",
    )
    views: int | None = _common(None, "or else N views over the scan's arc", whole(4), metavar="N")
    denoise: bool = _common(False, "replace the measured views by the model's estimate too")
    counts: bool = _output(False, "write counts with the scan's own flats and darks, not transmission")
    samples: int = _model(1, "if over 1, also write the expected error from K samples", whole(1), metavar="K")
    seed: int = _model(0, "of those samples", whole(0), metavar="N")

    @property
    def has_std(self) -> bool:
        return self.std or self.samples > 1


@dataclass(frozen=True, kw_only=True)
class Reconstruction(Method):
    size: int | str | None = _common(
        None,
        "the slice's width; full holds every ray (default: full for an offset scan, else the detector's width)",
        _SIZE,
        metavar="{N,full}",
    )
    method: str = _common("fcdm", "fbp is the plain FBP or FDK of the measured views", one_of("fcdm", "fbp"))
    fidelity: float | None = _model(
        None,
        "0 gives the smoothest slice, 1 the one most faithful to the measured views (default: the checkpoint's own)",
        number("a number from 0 to 1", 0, 1),
        metavar="F",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method == "fbp" and self.std:
            raise ValueError("The expected error comes from the model: leave out --std, or --method fbp.")


@dataclass(frozen=True, kw_only=True)
class Storing(Declared):
    """How slices are written. These too may change while a run is interrupted."""

    report: StrPath | None = _common(
        None, "write a page with cuts beside the plain FBP's, and all that was found", _PATH, metavar="FILE.html"
    )
    units: str = _output("per-voxel", "of the attenuation", one_of("per-voxel", "per-mm", "per-cm"))
    dtype: str = _output("float32", "of the slices", one_of("float32", "uint16", "uint8"))
    window: tuple[float, float] | None = _output(
        None,
        "the values, in --units, that become 0 and the integers' maximum (default: the volume's least and greatest)",
        number(),
        nargs=2,
        metavar=("LOW", "HIGH"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window and self.dtype == "float32":
            raise ValueError("--window goes with --dtype uint16 or uint8. Floats are written as they are.")
        if self.window and self.window[0] >= self.window[1]:
            raise ValueError(f"--window takes LOW and then a greater HIGH, not {self.window[0]:g} {self.window[1]:g}.")
