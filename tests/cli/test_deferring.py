import importlib
import sys

import pytest

from fcdm_diffusers.cli.deferring import deferred

_REPLACING = "import sys, types\nsys.modules[__name__] = types.SimpleNamespace(answer=42, other=7)\n"


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "sleeper").mkdir()
    (folder / "light.py").write_text("value = 1\n")
    (folder / "heavy.py").write_text("answer = 42\n")
    (folder / "__init__.py").write_text("from .heavy import answer\n__all__ = ['answer']\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield folder
    for name in [name for name in sys.modules if name.startswith("sleeper")]:
        del sys.modules[name]


@pytest.mark.parametrize("use", ["from sleeper import answer", "from sleeper import *", "answer = sleeper.answer"])
def test_a_package_sleeps_until_one_of_its_names_is_wanted(package, use):
    finders, names = list(sys.meta_path), {}
    with deferred(["sleeper"]):
        exec("import sleeper.light", names)
    assert names["sleeper"].light.value == 1 and "sleeper.heavy" not in sys.modules and sys.meta_path == finders
    exec(use, names)
    assert names["answer"] == 42 and not hasattr(names["sleeper"], "other")


def test_a_package_may_put_another_in_its_place(package):
    (package / "__init__.py").write_text(_REPLACING)
    with deferred(["sleeper"]):
        module = importlib.import_module("sleeper")
    assert (module.answer, module.other) == (42, 7)
