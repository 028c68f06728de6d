"""Packages that the commands' libraries import on their way, and seldom use. They take a second to import."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

# The `__init__.py` of each only gathers names, so nothing depends on its having run.
UNUSED = (
    "numpy.f2py",
    "numpy.testing",
    "scipy.stats",
    "transformers.models",
    "diffusers.models.autoencoders",
    "diffusers.models.transformers",
    "diffusers.models.unets",
)


class _Loader(SourceFileLoader):
    """Unlike under importlib's `LazyLoader`, a package's own modules can be imported without waking it."""

    def exec_module(self, module: ModuleType) -> None:
        def wake(name: str) -> Any:
            if name.startswith("__") and name != "__all__":
                raise AttributeError(f"module {self.name!r} has no attribute {name!r}")
            del vars(module)["__getattr__"]
            SourceFileLoader.exec_module(self, module)
            if (successor := sys.modules[self.name]) is not module:  # It has put another in its place.
                vars(module)["__getattr__"] = lambda name: getattr(successor, name)
            return getattr(module, name)

        vars(module)["__getattr__"] = wake


class _Finder:
    def __init__(self, packages: Sequence[str]) -> None:
        self._packages = packages

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in self._packages else None
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = _Loader(name, spec.loader.path)
        return spec


@contextmanager
def deferred(packages: Sequence[str] = UNUSED) -> Iterator[None]:
    """If one of `packages` is first imported now, its `__init__.py` runs only when one of its names is asked for."""
    sys.meta_path.insert(0, finder := _Finder(packages))
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
