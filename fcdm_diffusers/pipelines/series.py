"""A time series in memory: each frame is streamed through the pipeline with the views that it is lent."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch

from ..geometry import Geometry
from ..geometry.frames import first_views, split_views
from ..physics.field import slice_width
from ..physics.volume.stacks import HeldStack, Workspace, read_one
from ..recon.options import Options
from ..recon.plan import ViewPlan
from ..recon.series import Block
from ..recon.steadying import steadied, with_doubt_of_change
from .finding import settled_geometry
from .inputs import Request


def reconstruct_frames(
    pipe: Any, request: Request, geometry: Geometry, views_per_frame: int, options: Options, device: torch.device
) -> tuple[list[Any], Geometry]:
    """`(frames, slices, size, size)`, and their std if it is asked for; and the geometry with all that was found."""
    if not isinstance(views_per_frame, Integral) or views_per_frame < 1 or not geometry.is_circular:
        raise ValueError(f"views_per_frame takes a whole number and a circular scan, got {views_per_frame!r}.")
    usable, rows = np.flatnonzero(~request.missing), range(geometry.rows)
    frames = [usable[views] for views in split_views(geometry.angles, views_per_frame, usable)]
    later = ~np.isin(np.arange(len(geometry.angles)), first_views(frames))
    geometry = settled_geometry(geometry, ViewPlan.of(geometry, later), request.read, device)
    size = slice_width(options.size, geometry.row_centers, geometry.columns, geometry.beam, geometry.angles)
    stream, made = partial(pipe.stream, rows=rows, slices=True, **vars(options) | {"size": size}), []
    with pipe.progress_bar(total=len(frames)) as bar:
        for block in Block.all_of(geometry, frames):
            given = torch.stack([request.read(row)[block.views] for row in rows]).to(device, torch.float32)
            for frame, lent in zip(
                block.wanted, block.lend(HeldStack(given, rows), None, rows, Workspace()), strict=True
            ):
                made.append(list(stream(partial(read_one, lent), geometry=geometry.at(block.angles(frame)))))
                bar.update()

    def finished(frame: int, row: int) -> list[np.ndarray]:
        series = (lambda other: made[other][row][0]), frame, len(frames)
        std = made[frame][row][1]
        return [steadied(*series), *([] if std is None else [with_doubt_of_change(std, *series)])]

    return list(np.moveaxis([[finished(frame, row) for row in rows] for frame in range(len(frames))], 2, 0)), geometry
