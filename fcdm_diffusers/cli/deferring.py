"""Packages that the commands' libraries import on their way, and never use. They are half of the imports' time.

Each is left asleep: its `__init__.py` runs when something of it is first asked for. A library that asks for more than
is foreseen here therefore costs time, and gets the real thing.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType, SimpleNamespace
from typing import Any


@dataclass(frozen=True)
class Sleep:
    names: Mapping[str, object] = field(default_factory=dict)
    """What it answers without waking."""
    lends_modules: bool = False
    """Whether its own modules can be imported without waking it."""
    functions: tuple[str, ...] = ()
    """Those that wake it only when they are called."""


def _unmarked(function: Callable[..., Any] | None = None, *_: object, **__: object) -> Callable[..., Any]:
    return function or _unmarked


# These mark functions for `torch.compile`, and recognise its results. No command compiles.
_NOT_COMPILING = dict.fromkeys(["allow_in_graph", "assume_constant_result", "disable"], _unmarked)
UNUSED = {
    "diffusers.models.autoencoders": Sleep(lends_modules=True),
    "diffusers.models.transformers": Sleep(lends_modules=True),
    "diffusers.models.unets": Sleep(lends_modules=True),
    "numpy.f2py": Sleep(),
    "numpy.testing": Sleep(),
    "requests": Sleep(),
    "scipy.integrate": Sleep(),
    "scipy.optimize": Sleep(functions=("linear_sum_assignment",)),
    "scipy.stats": Sleep(),
    "torch._dynamo": Sleep({**_NOT_COMPILING, "eval_frame": SimpleNamespace(OptimizedModule=type("Compiled", (), {}))}),
    "transformers.models": Sleep(lends_modules=True),
}


class _Sleeper(SourceFileLoader):
    def __init__(self, name: str, path: str, sleep: Sleep) -> None:
        super().__init__(name, path)
        self.sleep = sleep
        self._asleep: ModuleType | None = None

    def exec_module(self, module: ModuleType) -> None:
        def awake(name: str) -> Any:
            self.wake()
            return getattr(module, name)

        def answer(name: str) -> Any:
            if name in self.sleep.names:
                return self.sleep.names[name]
            if name.startswith("__") and name != "__all__":
                raise AttributeError(f"module {self.name!r} has no attribute {name!r}")
            if name in self.sleep.functions:
                return lambda *arguments, **named: awake(name)(*arguments, **named)
            return awake(name)

        vars(module)["__getattr__"] = answer
        self._asleep = module

    def wake(self) -> bool:
        """Whether it was asleep."""
        if (module := self._asleep) is not None:
            self._asleep = None
            del vars(module)["__getattr__"]
            super().exec_module(module)
            if (successor := sys.modules[self.name]) is not module:  # It has put another in its place.
                vars(module)["__getattr__"] = partial(getattr, successor)
        return module is not None


@dataclass(frozen=True)
class _Loaded(Loader):
    module: ModuleType

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = self.module


@dataclass(frozen=True)
class _Finder:
    packages: Mapping[str, Sleep]
    sleepers: dict[str, _Sleeper] = field(default_factory=dict)

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if target is not None:  # A reload.
            return None
        if (parent := self.sleepers.get(name.rpartition(".")[0])) and not parent.sleep.lends_modules and parent.wake():
            # That may have imported this very module, which must not run twice.
            return ModuleSpec(name, _Loaded(sys.modules.pop(name))) if name in sys.modules else None
        spec = PathFinder.find_spec(name, path) if name in self.packages else None
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = self.sleepers[name] = _Sleeper(name, spec.loader.path, self.packages[name])
        return spec


class _Undistributed:
    """Shows diffusers and transformers a torch like those built without `distributed`, unless a group was joined.

    They would import its sharded tensors, and with those all of sympy.
    """

    def find_spec(self, name: str, *_: object) -> None:
        if name == "diffusers":
            from torch import distributed

            if distributed.is_available() and not distributed.is_initialized():
                distributed.is_available = lambda: False


def defer(packages: Mapping[str, Sleep] = UNUSED) -> None:
    """It holds for the rest of the process, so it is only for one that is ours."""
    sys.meta_path[:0] = _Undistributed(), _Finder(packages)
