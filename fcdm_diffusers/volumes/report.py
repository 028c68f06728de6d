"""One self-contained web page on a reconstruction. It has no script, and all text reaches it through `_text`."""

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

_MOST_PIXELS = 1024
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1200px; margin: 2em auto; padding: 0 1em; color: #1c1c1c }
h1, td, li { overflow-wrap: anywhere } h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin: 1.6em 0 .4em }
table { border-collapse: collapse } th, td { text-align: left; vertical-align: top; padding: .15em 1.2em .15em 0 }
th { font-weight: 600 } small { color: #555; font-weight: 400 } summary { cursor: pointer; margin-top: 1.6em }
.cuts { width: 100%; table-layout: fixed } .cuts th, .cuts td { padding: .2em .5em .2em 0 }
.cuts img { display: block; width: 100%; background: #000 }
.warnings { background: #fff4dc; border-left: 4px solid #c77700; padding: .6em 1em .6em 2em }
svg { width: 100%; max-width: 720px; display: block }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_START = (
    '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
    f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    '<meta name="viewport" content="width=device-width"><title>'
)
_END = "</details>\n</body></html>\n"


def is_report(path: Path) -> bool:
    """Whether `page` wrote this file."""
    with path.open("rb") as file:
        return file.read(len(_START)) == _START.encode() and file.read().endswith(_END.encode())


def page(
    title: str,
    facts: Mapping[str, object],
    cuts: Mapping[str, Sequence[np.ndarray]],
    errors: Sequence[np.ndarray] | None,
    views: Mapping[str, np.ndarray],
    details: Mapping[str, Any],
    said: Sequence[str],
    warned: Sequence[str],
    over_time: tuple[np.ndarray, Sequence[float]] | None = None,
) -> str:
    """
    Args:
        cuts: by method, the middle slice and the two upright cuts through the axis. The first sets the grey scale.
        errors: the same cuts of the expected error.
        views: pictures of what was measured, by their captions.
        details: the output's record.
        said, warned: what the run printed.
        over_time: of a time series, one line of each frame, and each frame's change from the one before.
    """
    parts = [
        f"<h1>{_text(title)}</h1>{_table(facts)}",
        "<h2>Warnings</h2>" + (_list(warned, "warnings") if warned else "<p>None.</p>"),
        f"<h2>Cuts</h2>{_cuts(cuts, errors, details)}",
        f"<h2>Change over time</h2>{_over_time(*over_time)}" if over_time else "",
        f"<h2>Calibration</h2>{_calibration(details['calibration'])}{_views(views)}",
        f"<h2>Self-check</h2>{_self_check(details['self_check'])}",
        f"<h2>Shifts of the views</h2>{_shifts(details.get('shifts'))}",
        f"<h2>What was read, found and assumed</h2>{_list(said)}",
        f"<details><summary>Settings</summary>{_table(details['settings'])}</details>",
    ]
    body = "\n".join(parts)
    return f"{_START}{_text(title)}</title><style>{_STYLE}</style></head><body>\n{body}\n</body></html>\n"


def _text(value: object) -> str:
    """A file's name may hold bytes that are no characters."""
    return html.escape(str(value).encode("utf-8", "replace").decode("utf-8"))


def _table(entries: Mapping[str, object]) -> str:
    shown = {name: "default" if value is None else value for name, value in entries.items()}
    return f"<table>{''.join(f'<tr><th>{_text(k)}</th><td>{_text(v)}</td></tr>' for k, v in shown.items())}</table>"


def _list(lines: Iterable[str], kind: str = "") -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{_text(line)}</li>" for line in lines)}</ul>'


def _picture(values: np.ndarray, window: np.ndarray, aspect: float, label: str) -> str:
    grey = ((values - window[0]) / (window[1] - window[0] or 1)).clip(0, 1)
    image, file = Image.fromarray(np.rint(255 * grey).astype(np.uint8)), io.BytesIO()
    image.thumbnail((_MOST_PIXELS, _MOST_PIXELS), Image.Resampling.BOX)
    image.save(file, "PNG")
    source = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{_text(label)}" style="aspect-ratio: {aspect:.5f}" src="data:image/png;base64,{source}">'


def _cuts(cuts: Mapping[str, Sequence[np.ndarray]], errors: Sequence[np.ndarray] | None, details: Mapping) -> str:
    def scale(images: Sequence[np.ndarray]) -> np.ndarray:
        return np.quantile(np.concatenate([image.ravel() for image in images]), [0.002, 0.998])

    first = next(iter(cuts.values()))
    columns = {name: (images, scale(first)) for name, images in cuts.items()}
    if errors is not None:
        columns["Expected error"] = errors, np.array([0, scale(errors)[1]])
    depth, _, width = details["voxel_size_um"] or (1, 1, 1)
    upright = len(first[0]) * width / (len(first[1]) * depth)
    heads = (
        f"<th>{_text(name)} <small>{low:.3g} to {high:.3g}</small></th>" for name, (_, (low, high)) in columns.items()
    )
    lines = [f"<tr>{''.join(heads)}</tr>"]
    names = ["The middle slice", "Upright, through the axis along x", "Upright, through the axis along y"]
    for index, cut in enumerate(names):
        aspect = upright if index else 1
        pictures = (_picture(one[index], window, aspect, f"{name}: {cut}") for name, (one, window) in columns.items())
        lines.append(f'<tr><td colspan="{len(columns)}"><small>{cut}</small></td></tr>')
        lines.append(f"<tr>{''.join(f'<td>{picture}</td>' for picture in pictures)}</tr>")
    note = f"The figures are the values of black and white, in {_text(details['values'])}."
    return f'<p>{note}</p><table class="cuts" style="max-width: {520 * len(columns)}px">{"".join(lines)}</table>'


def _calibration(found: Mapping[str, Any]) -> str:
    made = [correction["text"] for correction in found["corrections"]]
    if (misfit := found["misfit"]) is None:
        return "<p>The views were not checked against one another.</p>" + (_list(made) if made else "")
    names = {"before": "As given", "after": "As corrected", "noise": "The noise, for comparison"}
    return (
        (_list(made) if made else "<p>Nothing called for a correction.</p>")
        + "<p>The misfit is what no sample explains of the smoothed views, beyond their noise, over their contrast:</p>"
        + _table({name: f"{misfit[key]:.2%}" for key, name in names.items()})
    )


def _views(views: Mapping[str, np.ndarray]) -> str:
    heads, pictures = [], []
    for name, image in views.items():
        low, high = window = np.quantile(image, [0.002, 0.998])
        heads.append(f"<th>{_text(name)} <small>{low:.3g} to {high:.3g}</small></th>")
        pictures.append(
            f"<td>{_picture(image, window, float(np.clip(image.shape[1] / len(image), 0.7, 6)), name)}</td>"
        )
    return f'<table class="cuts"><tr>{"".join(heads)}</tr><tr>{"".join(pictures)}</tr></table>'


def _over_time(lines: np.ndarray, changes: Sequence[float]) -> str:
    most, width = max(changes, default=0) or 1, 720 / len(lines)
    bars = "".join(
        f'<rect x="{frame * width:.2f}" y="{100 - 100 * change / most:.1f}" width="{0.9 * width:.2f}" height="100">'
        f"<title>Frame {frame}: {change:.3g}</title></rect>"
        for frame, change in enumerate(changes, 1)
    )
    picture = _picture(lines.T, np.quantile(lines, [0.002, 0.998]), 2, "One line over time")
    return (
        f"<p>Frames 0 to {len(lines) - 1} run from left to right. Above is the middle slice's line that changes most. "
        f"Below is that slice's RMS change from the frame before, up to {most:.3g}.</p>"
        f'<div class="cuts" style="max-width: 720px; image-rendering: pixelated">{picture}</div>'
        f'<svg viewBox="0 0 720 100" fill="#0b5cad" role="img" aria-label="Changes">{bars}</svg>'
    )


def _self_check(check: Mapping[str, Any]) -> str:
    if check.get("psnr") is None:
        return "<p>None: " + ("too few views to hide any, or nothing in them." if check else "no model ran.") + "</p>"
    scores = {"FCDM": f"{check['psnr']:.1f} dB", "Linear interpolation": f"{check['linear_psnr']:.1f} dB"}
    hidden = f"{check['hidden_views']} measured views were hidden in {len(check['rows'])} of the rows, and filled."
    return f"<p>{_text(hidden)} Their PSNR:</p>{_table(scores)}"


def _shifts(shifts: Sequence[Sequence[float]] | None) -> str:
    if not shifts:
        return "<p>None were removed.</p>"
    series = np.array(shifts, float).T
    most, across = max(float(np.abs(series).max()), 0.1), np.linspace(60, 710, series.shape[1])
    parts = ['<path d="M60 10V170M60 90H710" stroke="#999" fill="none"/>']
    for level in (most, 0, -most):
        parts.append(f'<text x="54" y="{94 - 80 * level / most:.0f}" text-anchor="end">{level:.2g}</text>')
    for index, (name, colour) in enumerate({"across the axis": "#0b5cad", "along it": "#c74e00"}.items()):
        points = " ".join(f"{x:.1f},{90 - 80 * y / most:.1f}" for x, y in zip(across, series[index], strict=True))
        legend = f"{name}: {np.sqrt(np.mean(series[index] ** 2)):.2f} RMS"
        parts.append(f'<polyline points="{points}" stroke="{colour}" fill="none"/>')
        parts.append(f'<text x="{60 + 220 * index}" y="192" fill="{colour}">{legend}</text>')
    chart = f'<svg viewBox="0 0 720 200" font-size="13" role="img" aria-label="Shifts">{"".join(parts)}</svg>'
    return f"<p>Found and removed, in detector pixels, from the first view to the last:</p>{chart}"
