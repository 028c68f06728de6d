"""What a machine without a GPU can show of the GPU's path."""

import os
import subprocess
import sys
from pathlib import Path

import gpu_check
import pytest
import torch

from fcdm_diffusers.physics import checking, compiled, devices


def passes(name, **environment):
    pytest.importorskip("triton")
    words = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name(name)]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | environment, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_kernels_equal_the_cpus_loops():
    passes("in_the_interpreter.py", TRITON_INTERPRET="1")


def test_whole_runs_on_a_pretend_gpu():
    passes("on_a_pretend_gpu.py", ACCELERATE_TORCH_DEVICE="pretend:0")


def test_every_kernel_compiles_for_a_gpu(monkeypatch, tmp_path):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import create_function_from_signature

    from fcdm_diffusers.physics.fused import launching

    binaries, backend = {}, triton.compiler.make_backend(GPUTarget("cuda", 90, 32))

    def build(kernel, grid, *arguments, **constants):
        if (key := (kernel.__name__, *constants.values())) not in binaries:
            bound = create_function_from_signature(kernel.signature, kernel.params, backend)(*arguments, **constants)
            options, *signature = kernel._pack_args(backend, constants, *bound)  # As a launch reads its arguments.
            source = triton.compiler.ASTSource(kernel, *signature)
            binaries[key] = triton.compile(source, backend.target, vars(options)).asm["cubin"]

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(launching, "launch", build)
    monkeypatch.setattr(compiled, "runs_fused", lambda tensor: True)
    launching.try_a_launch(devices.CPU)
    for _, operator, given in checking.cases(16, 3):
        operator(*given)
    assert len(binaries) == 14 and all(binaries.values())


@pytest.fixture
def gpu(monkeypatch):
    """One that passes, until a test changes that."""
    zeros = torch.zeros
    monkeypatch.setattr(devices, "gpu_kind", lambda: "cuda")
    monkeypatch.setattr(torch, "zeros", lambda size, device: zeros(size, device="cpu" if device == "cpu" else "meta"))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(compiled, "triton_problem", lambda device: None)
    monkeypatch.setattr(devices, "check_operators", lambda device: None)
    monkeypatch.setattr(devices, "free_bytes", lambda device: 8e9)


def fail(device):
    raise RuntimeError("no kernel image is available\nfor this card")


def test_each_process_takes_a_gpu_that_passes(gpu):
    assert [str(devices.choose_device(None, "scan", rank)) for rank in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]


@pytest.mark.parametrize(
    "work, change, reason",
    [
        ("scan", (compiled, "triton_problem", lambda device: "no C compiler"), "slow forms.*no C compiler"),
        ("scan", (devices, "check_operators", fail), "no kernel image is available$"),
        ("training", (devices, "check_operators", fail), "no kernel image"),
        ("training", (devices, "free_bytes", lambda device: 4e8), "only 0.4 GB"),
    ],
)
def test_the_default_is_the_cpu_where_a_gpu_is_worse(gpu, monkeypatch, work, change, reason):
    monkeypatch.setattr(*change)
    with pytest.warns(UserWarning, match=f"on the CPU, not on cuda:0: .*{reason}"):
        assert devices.choose_device(None, work) == devices.CPU


def test_training_needs_no_triton(gpu, monkeypatch):
    monkeypatch.setattr(compiled, "triton_problem", lambda device: "No module named 'triton'")
    assert devices.choose_device(None, "training").type == "cuda"


def test_a_device_that_was_asked_for_and_fails_is_refused(gpu, monkeypatch):
    monkeypatch.setattr(devices, "check_operators", fail)
    with pytest.raises(ValueError, match="--device cuda:1 cannot be used: no kernel image"):
        devices.choose_device("cuda:1", "scan")


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_the_gpu_check_fails_without_a_gpu():
    assert "no CUDA GPU" in gpu_check.main([]) and compiled.triton_problem(torch.device("cuda:0"))
