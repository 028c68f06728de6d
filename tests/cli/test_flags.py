"""Old scripts keep working, and the help stays quick and in order."""

import subprocess
import sys

import pytest

from fcdm_diffusers.cli import main


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        ("reconstruct --m mine", "model", "mine"),
        ("reconstruct --w=3", "workers", 3),
        ("reconstruct --source 5", "source_distance", 5),
        ("reconstruct --meth fbp", "method", "fbp"),
        ("reconstruct --wi -1e-3 2e-2", "window", [-0.001, 0.02]),
        ("inpaint --co", "counts", True),
        ("inpaint --c 7", "center", 7),
    ],
)
def test_an_abbreviation_keeps_its_meaning(monkeypatch, words, name, value):
    given = {}
    monkeypatch.setattr(f"fcdm_diffusers.volumes.{words.split()[0]}_scan", lambda **flags: given.update(flags))
    assert main([*words.split(), "a", "-o", "b"]) == 0 and given[name] == value


def test_an_abbreviation_that_was_never_clear_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["inpaint", "a", "-o", "b", "--angle", "x"])
    assert "ambiguous" in capsys.readouterr().err


def test_the_help_starts_with_the_common_flags_and_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fcdm_diffusers", "reconstruct", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.index("--bin N") < done.stdout.index("the output:") < done.stdout.index("--rounds N")
    assert not {"numpy", "torch", "h5py"} & set(done.stderr.split())
