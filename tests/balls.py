"""Balls in an upright rod, and their exact views in a cone beam, worked out from where source and detector stand."""

import numpy as np

from fcdm_diffusers.physics import ConeBeam

ROD = 0.36, 0.6  # The radius in detector widths, and the attenuation across one.
# x, y, z and radius in detector widths, and attenuation across one detector width
BALLS = [(0.16, 0.1, 0.0, 0.09, 2.0), (-0.2, 0.05, 0.16, 0.07, 3.0), (-0.02, -0.2, -0.15, 0.08, -0.5),
         (0.05, -0.04, 0.2, 0.06, 2.5), (-0.1, 0.2, -0.07, 0.05, 3.0)]  # fmt: skip


def cone_of(degrees, columns, **more):
    """A cone that opens this wide across the detector, with a magnification of 2.5."""
    return ConeBeam(100, 250, 500 * np.tan(np.radians(degrees / 2)) / columns, **{"sense": 1} | more)


def cone_views(angles, rows, columns, beam, center=None, width=None, noise=0.0, rod=ROD):
    """`(rows, views, columns)`. The object is scaled to `width` columns, by default the detector's."""
    center = (columns - 1) / 2 if center is None else center
    focal, facing, width = beam.focal_length, beam.facing(center), width or columns
    u = (np.arange(2 * columns) - 0.5) / 2 - facing
    v = ((np.arange(2 * rows) - 0.5) / 2 - beam.level(rows))[:, None]
    views = []
    for angle in angles:
        towards_axis = -1j * beam.sense * np.exp(1j * angle)
        source, axis = -focal * towards_axis / width, focal + 1j * beam.sense * (center - facing)
        rays = (focal + 1j * beam.sense * u) * towards_axis * abs(axis) / axis
        length = np.hypot(abs(rays), v)
        miss = (source * abs(rays) / rays).imag
        chords = 2 * rod[1] * np.sqrt(np.maximum(rod[0] ** 2 - miss**2, 0)) * length / abs(rays)
        for x, y, z, radius, mu in BALLS:
            to = x + 1j * y - source
            along = ((to * rays.conj()).real + z * v) / length
            chords = chords + 2 * mu * np.sqrt(np.maximum(radius**2 - abs(to) ** 2 - z**2 + along**2, 0))
        views.append(chords.reshape(rows, 2, columns, 2).mean((1, 3)))
    exact = np.stack(views, 1)
    return (exact + noise * np.random.default_rng(7).standard_normal(exact.shape)).astype(np.float32)


def ball_volume(heights, size, width=None, pixel=1.0, rod=ROD):
    """The slices at these `heights` above the source's plane, in attenuation per column."""
    width = width or size
    x = ((np.arange(3 * size) - 1) / 3 - (size - 1) / 2) * pixel / width
    slices = []
    for height in heights:
        z = (height + np.array([-1, 0, 1])[:, None, None] / 3) / width
        fine = rod[1] * (np.hypot(x, x[:, None]) < rod[0]) + 0 * z
        for a, b, c, radius, mu in BALLS:
            fine += mu * ((x - a) ** 2 + (-x[:, None] - b) ** 2 + (z - c) ** 2 < radius**2)
        slices.append(fine.reshape(3, size, 3, size, 3).mean((0, 2, 4)))
    return (np.stack(slices) / width).astype(np.float32)
