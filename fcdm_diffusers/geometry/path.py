"""Views in any poses as one path: their order, how far apart they are, and the poses between them.

Distances are in radians: on a circle, that of two views is about the angle between them.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation, Slerp

from .poses import Poses, unit

_SAME, _LONGEST_STEP = 1e-5, 1.0


def azimuths(poses: Poses) -> np.ndarray:
    """The angle of each view about the z axis, as that of a circular scan is counted, and over several turns."""
    return -np.unwrap(np.arctan2(poses.vectors[:, 2, 1], poses.vectors[:, 2, 0]))


class Path:
    """Through the views as they were taken or, if they jump about as golden angles do, around the axis.

    Attributes:
        order: the views along it.
        places: each view's distance from the start.
    """

    def __init__(self, poses: Poses, flatness: float) -> None:
        self._flatness, self._radius = flatness, poses.columns * float(np.median(poses.pitches(flatness)[0])) / 2
        marks, around = self._marks(poses), np.argsort(np.mod(azimuths(poses), 2 * np.pi), kind="stable")
        around = np.roll(around, -int(np.linalg.norm(marks[around] - np.roll(marks[around], 1, 0), axis=1).argmax()))
        steps = [np.linalg.norm(np.diff(marks[order], axis=0), axis=1) for order in (slice(None), around)]
        taken = np.median(steps[0]) <= _LONGEST_STEP or steps[0].sum() < 2 * steps[1].sum()
        self.order, step = (np.arange(len(poses)), steps[0]) if taken else (around, steps[1])
        self.places = np.empty(len(poses))
        self.places[self.order] = np.r_[0, np.cumsum(np.where(step < _SAME, 0, np.minimum(step, _LONGEST_STEP)))]
        self._along, distinct = np.unique(self.places, return_index=True)
        self._known = marks[distinct]

    def _marks(self, poses: Poses) -> np.ndarray:
        size = np.log(poses.pitches(self._flatness)).T
        parts = poses.directions, unit(poses.vectors[:, 2]), poses.foci(self._flatness) / self._radius, size
        return np.hstack(parts) / np.sqrt(2)

    def locate(self, others: Poses) -> np.ndarray:
        """The places of other views. One has that of a view of the path only if it has its pose."""
        marks, along, last = self._marks(others), self._along, len(self._along) - 1
        distance, nearest = KDTree(self._known).query(marks)
        beside = np.abs(last - np.abs(last - (nearest + np.array([[-1], [1]]))))  # An end has one neighbour.
        apart = np.linalg.norm(self._known[beside] - marks, axis=2)
        detour = distance + apart - np.linalg.norm(self._known[beside] - self._known[nearest], axis=2)
        other, apart = (np.take_along_axis(part, detour.argmin(0)[None], 0)[0] for part in (beside, apart))
        share = np.clip(distance / (distance + apart), 0.01, 0.5)
        beyond = (beside[0] == beside[1]) & (detour.min(0) > distance)
        return along[nearest] + np.where(beyond, -share, share) * (along[other] - along[nearest]) * (distance >= _SAME)


def between(poses: Poses, places: np.ndarray, wanted: np.ndarray) -> Poses:
    """The poses at the `wanted` places of a path. Source and detector turn together, so a helix stays one."""
    places, distinct = np.unique(places, return_index=True)
    vectors, wanted = poses.vectors[distinct], np.clip(wanted, places[0], places[-1])
    across, normal = unit(vectors[:, 2]), unit(np.cross(vectors[:, 2], vectors[:, 3]))
    frames = np.stack([across, np.cross(normal, across), normal], 2)
    own = [np.interp(wanted, places, part) for part in (vectors @ frames).reshape(-1, 12).T]
    turned = Slerp(places, Rotation.from_matrix(frames))(wanted).as_matrix()
    return replace(poses, vectors=np.stack(own, 1).reshape(-1, 4, 3) @ turned.mT)
