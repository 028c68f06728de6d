"""The axis of a parallel beam that sees the whole sample, from the sinusoid that the views' centroids follow."""

import numpy as np

_UNEVEN = 0.001  # Of the sample's height: what good flats leave of the beam's profile.


def centroid_axis(views: np.ndarray, angles: np.ndarray, inside: np.ndarray) -> tuple[float, float]:
    """The column and its standard error, from `(rows, views, columns)`. Beside the columns `inside` there is air.

    It serves a round sample with fine detail, whose sparse views neither meet at the seam nor give a sharp slice.
    """
    at, pooled = np.arange(views.shape[-1]), views.mean(0)
    profile = pooled.mean(0)
    pooled = (pooled - np.polyval(np.polyfit(at[~inside], profile[~inside], 1), at))[:, inside]
    mass, offsets = pooled.sum(1), at[inside] - at[inside].mean()
    if mass.min() <= 0:
        return float(at.mean()), np.inf
    terms, centroids = np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)], pooled @ at[inside] / mass
    inverse = np.linalg.pinv(terms)
    chance = np.std(centroids - terms @ inverse @ centroids) * np.linalg.norm(inverse[0])
    stripes = np.std(np.diff(profile[~inside])) / 2**0.5 * np.linalg.norm(offsets)
    uneven = _UNEVEN * pooled.mean(0).max() * np.abs(offsets).sum()
    return float(inverse[0] @ centroids), float(np.hypot(chance, np.hypot(stripes, uneven) / mass.mean()))
