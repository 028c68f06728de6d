"""Where compiled loops are kept between runs: in the folder that numba chooses, under names of our own.

numba stamps its files with the loop's own source alone, though helpers and constants of other modules are compiled in.
It also numbers them without a lock, so unlike nodes on one disk can swap them. Here a file's name is a digest of all
that its code depends on, and any failure to read or write it only costs the time to compile.
"""

import ast
import glob
import hashlib
import inspect
import pickle
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.caching import FunctionCache

_DIGEST_BYTES = 8


class CodeCache(FunctionCache):
    """Raises RuntimeError if no folder may be written, and OSError if the function has no source."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _stamp(Path(inspect.getfile(function)))
        self._cache_file = _Entries(Path(self.cache_path), self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _Entries:
    """One file for each signature and processor, which starts with a digest of its content."""

    def __init__(self, folder: Path, name: str, stamp: str) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def _file(self, key: object) -> Path:
        return self._folder / f"{self._name}.{self._stamp}.{_digest(repr(key).encode()).hex()}.nbc"

    def load(self, key: object) -> Any:
        with suppress(OSError):
            content = self._file(key).read_bytes()
            if _digest(code := content[_DIGEST_BYTES:]) == content[:_DIGEST_BYTES]:
                return pickle.loads(code)
        return None

    def save(self, key: object, compiled: object) -> None:
        for old in self._folder.glob(f"{glob.escape(self._name)}.*.nb[ci]"):
            if self._stamp not in old.name:
                with suppress(OSError):
                    old.unlink()
        code, draft = serialize.dumps(compiled), self._folder / f"{secrets.token_hex(8)}.draft"
        try:
            draft.write_bytes(_digest(code) + code)
            draft.replace(self._file(key))
        finally:
            draft.unlink(missing_ok=True)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:_DIGEST_BYTES]


@cache
def _stamp(file: Path) -> str:
    """Stands for the compiler, this module's source, and that of all which it imports from its package, however far."""
    files = [file]
    for one in files:
        files += [other for other in _read(one)[1] if other not in files]
    versions = f"{numba.__version__} {llvmlite.__version__}".encode()
    return _digest(b"".join([versions, *(_read(one)[0] for one in files)])).hex()


@cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    source = file.read_bytes()
    return _digest(source), list(dict.fromkeys(_imported(file, source)))


def _imported(file: Path, source: bytes) -> Iterator[Path]:
    """The files behind a module's relative imports. Those within functions are left out, as loops see only globals."""
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            home = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                places = (home / alias.name, home)
                candidates = (one for place in places for one in (place / "__init__.py", Path(f"{place}.py")))
                yield next(filter(Path.is_file, candidates), file)
