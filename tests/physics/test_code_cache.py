"""Compiled code is used again only while it is right, and a cache that fails never fails the run."""

import importlib
import shutil
import sys

import pytest

from fcdm_diffusers.physics import code_cache

LOOPS = """
from fcdm_diffusers.physics.compiled import compiled
from .helpers import FACTOR

@compiled
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "some_loops").mkdir()
    sources = {"__init__": "", "loops": LOOPS, "helpers": "from .constants import FACTOR", "constants": "FACTOR = 2"}
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    return folder


def loop():
    """As a new process would get it."""
    for name in [name for name in sys.modules if name.startswith("some_loops")]:
        del sys.modules[name]
    code_cache._read.cache_clear()
    code_cache._stamp.cache_clear()
    return importlib.import_module("some_loops.loops").scaled


def run(x=3):
    """The result, and whether its code came from the cache."""
    return (scaled := loop())(x), bool(scaled.stats.cache_hits)


def test_a_change_in_another_file_is_compiled_in(package):
    assert [run(), run(), run(1.5), run()] == [(6, False), (6, True), (3, False), (6, True)]
    (package / "constants.py").write_text("FACTOR = 5")
    assert [run(), run()] == [(15, False), (15, True)] and len(list(package.glob("__pycache__/*"))) == 1


def test_unlike_processors_keep_their_own_code(package, monkeypatch):
    run()
    with monkeypatch.context() as patch:
        patch.setattr("numba.core.codegen.CPUCodegen.magic_tuple", lambda self: ("another", "processor", ""))
        assert [run(), run()] == [(6, False), (6, True)]
    assert run() == (6, True)


def test_a_damaged_file_is_made_again(package):
    run()
    (file,) = package.glob("__pycache__/*")
    file.write_bytes(file.read_bytes()[:-100])
    assert [run(), run()] == [(6, False), (6, True)]


def test_a_full_disk_costs_only_time(package):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        result = run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result == (6, False) and not list(package.glob("__pycache__/*"))


def test_a_folder_that_cannot_be_written_costs_only_time(package):
    scaled = loop()
    shutil.rmtree(package / "__pycache__")
    (package / "__pycache__").write_text("in the way")
    assert scaled(3) == 6
