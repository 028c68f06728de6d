import importlib
import subprocess
import sys

import pytest

from fcdm_diffusers.cli.deferring import Sleep, defer

_REPLACING = "import sys, types\nsys.modules[__name__] = types.SimpleNamespace(answer=42, other=7)\n"


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "sleeper").mkdir()
    (folder / "light.py").write_text("value = 1\n")
    (folder / "heavy.py").write_text("answer = 42\n")
    (folder / "__init__.py").write_text("from .heavy import answer\n__all__ = ['answer']\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    yield folder
    for name in [name for name in sys.modules if name.startswith("sleeper")]:
        del sys.modules[name]


@pytest.mark.parametrize("use", ["from sleeper import answer", "from sleeper import *", "answer = sleeper.answer"])
def test_a_package_sleeps_until_one_of_its_names_is_wanted(package, use):
    defer({"sleeper": Sleep({"spare": 3}, lends_modules=True)})
    exec("import sleeper.light; from sleeper import spare", names := {})
    assert (names["sleeper"].light.value, names["spare"]) == (1, 3) and "sleeper.heavy" not in sys.modules
    exec(use, names)
    assert names["answer"] == 42 and not hasattr(names["sleeper"], "spare")


@pytest.mark.parametrize("name", ["light", "heavy"])
def test_one_of_its_modules_wakes_it_first_and_runs_once(package, name, capsys):
    (package / "heavy.py").write_text("print('ran')\nanswer = 42\n")
    defer({"sleeper": Sleep()})
    module = importlib.import_module(f"sleeper.{name}")
    assert module is sys.modules[f"sleeper.{name}"] is getattr(sys.modules["sleeper"], name)
    assert module.__file__ == str(package / f"{name}.py") and capsys.readouterr().out == "ran\n"


def test_a_function_wakes_its_package_only_when_it_is_called(package):
    (package / "heavy.py").write_text("def answer(half, more): return 2 * half + more\n")
    defer({"sleeper": Sleep(functions=("answer",))})
    from sleeper import answer

    assert "sleeper.heavy" not in sys.modules
    assert [answer(20, more=2), answer(1, 1)] == [42, 3]


@pytest.mark.parametrize("joined", [False, True])
def test_torch_stays_distributed_only_in_a_group(joined):
    script = (
        "from fcdm_diffusers.cli.deferring import defer; defer(); import torch.distributed as d;"
        + "d.init_process_group('gloo', store=d.HashStore(), rank=0, world_size=1);" * joined
        + f"from fcdm_diffusers import FCDMInpaintPipeline as P; assert d.is_available() == {joined};"
        "assert P.from_pretrained('fcdm-small').prior is not None"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_package_may_put_another_in_its_place(package):
    (package / "__init__.py").write_text(_REPLACING)
    defer({"sleeper": Sleep()})
    module = importlib.import_module("sleeper")
    assert (module.answer, module.other) == (42, 7)


def test_torchs_compiler_still_works_once_it_is_woken():
    script = (
        "from fcdm_diffusers.cli.deferring import defer; defer(); import diffusers, torch._dynamo, torch._dynamo.utils;"
        "assert torch.compile(lambda x: 2 * x, backend='eager')(torch.ones(())) == 2"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
