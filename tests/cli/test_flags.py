"""The command takes numbers as users type them, leaves a calling program alone, and has a quick help."""

import os
import subprocess
import sys

from fcdm_diffusers.cli import main


def test_negative_numbers_are_values_in_every_notation(monkeypatch):
    given = {}
    monkeypatch.setattr("fcdm_diffusers.volumes.reconstruct_scan", lambda **flags: given.update(flags))
    assert (
        main(
            [
                "reconstruct",
                "a",
                "-o",
                "b",
                "--window",
                "-1e-3",
                "2e-2",
                "--angle-range",
                "-90.",
                "-.5",
                "--tilt",
                "-2.5E-1",
            ]
        )
        == 0
    )
    assert (given["window"], given["angle_range"], given["tilt"]) == ([-0.001, 0.02], [-90, -0.5], -0.25)


def test_a_calling_programs_allocator_and_collector_are_left_alone():
    code = """
import gc, sys
from fcdm_diffusers.cli import main
from fcdm_diffusers.io import machine
gc.freeze = gc.disable = machine.reuse_freed_memory = None
finders = list(sys.meta_path)
assert main(["reconstruct", "absent.h5", "-o", "out.tif"]) == 1 and sys.meta_path == finders
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_the_help_can_be_written_in_an_encoding_that_lacks_its_signs():
    command = [sys.executable, "-m", "fcdm_diffusers", "reconstruct", "--help"]
    done = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert b"--paganin" in done.stdout


def test_the_help_starts_with_the_common_flags_and_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fcdm_diffusers", "reconstruct", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.index("--bin N") < done.stdout.index("the output:") < done.stdout.index("--rounds N")
    assert not {"numpy", "torch", "h5py"} & set(done.stderr.split())
