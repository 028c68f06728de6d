"""Lengths and energies in HDF5 files, whose units are often left out."""

from collections.abc import Callable
from contextlib import suppress

import h5py
import numpy as np

from ..instrument import kev_in, magnitude, metres_in
from . import storage

Usual = str | Callable[[float], str]  # the unit of a number without one, or the rule that gives it


class Quantities:
    """Reads optional values below `root`, and says in `notes` which units it had to assume or could not read."""

    def __init__(self, root: h5py.Group) -> None:
        self.root = root
        self._assumed: list[str] = []
        self._unknown: list[str] = []

    @property
    def notes(self) -> list[str]:
        kinds = [("Taken without a unit", self._assumed), ("Not used, for its unknown unit", self._unknown)]
        return [f"{what}: {'; '.join(items)}." for what, items in kinds if items]

    def length(self, usual: Usual, *names: str) -> float | None:
        """In metres, from the first of `names` that gives one."""
        return self._first(names, usual, metres_in)

    def energy(self, *names: str) -> float | None:
        """In keV."""
        return self._first(names, lambda value: "eV" if value > 1000 else "J" if value < 1e-9 else "keV", kev_in)

    def text(self, *names: str) -> str | None:
        with suppress(OSError):
            return storage.text(storage.optional(self.root, *names)) or None
        return None

    def flag(self, name: str) -> bool | None:
        node = storage.optional(self.root, name)
        if not isinstance(node, h5py.Dataset) or node.size != 1:
            return None
        word = storage.text(node).lower() or str(np.ravel(node[()])[0].astype(float) != 0).lower()
        return {"true": True, "1": True, "false": False, "0": False}.get(word)

    def positions(self, name: str, among: np.ndarray) -> np.ndarray:
        """A stage's positions in metres, if it has several. `among` marks the projections among all frames."""
        with suppress(OSError, ValueError):
            if (node := storage.optional(self.root, name)) is not None:
                values, unit = storage.numbers(node), metres_in(storage.unit_of(node) or "mm")
                values = values[among] if len(values) == len(among) else values
                if unit and np.isfinite(values).sum() > 1:
                    return values * unit
        return np.empty(0)

    def _first(self, names: tuple[str, ...], usual: Usual, size_of: Callable[[str], float | None]) -> float | None:
        for name in names:
            if (value := magnitude(storage.setting(self.root, name))) is None:
                continue
            if not (unit := storage.unit_of(self.root[name])):
                unit = usual if isinstance(usual, str) else usual(value)
                self._assumed.append(f"{name} as {value:g} {unit}")
            if size := size_of(unit):
                return value * size
            self._unknown.append(f"{name}, {value:g} {unit}")
        return None


def write(group: h5py.Group, name: str, value: object, unit: str | None = None) -> None:
    """Set a field in the place of any that is there."""
    group.pop(name, None)
    group[name] = value
    if unit:
        group[name].attrs["units"] = unit
