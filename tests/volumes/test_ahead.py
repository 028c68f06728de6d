import multiprocessing
import os
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
from discs import disc_sinogram, half_turn

from fcdm_diffusers.volumes.ahead import begun

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only there is work begun ahead")


def test_another_process_does_the_work():
    with begun(os.getpid) as result:
        assert result() != os.getpid()


def test_work_that_is_not_wanted_is_ended():
    with begun(lambda: time.sleep(600)):
        (process,) = multiprocessing.active_children()
    assert not process.is_alive()


def test_failures_and_warnings_come_from_this_process():
    def warning():
        warnings.warn("take care", stacklevel=1)
        return os.getpid()

    with begun(lambda: 1 / 0) as result, pytest.raises(ZeroDivisionError):
        result()
    with begun(warning) as result, pytest.warns(UserWarning, match="take care"):
        assert result() == os.getpid()
    parent = os.getpid()
    with begun(lambda: os.getpid() == parent or os._exit(1)) as result:
        assert result() is True


def test_reading_ahead_leaves_this_process_where_it_was(tmp_path):
    (tmp_path / "file").write_bytes(content := np.random.default_rng(0).bytes(100_000))
    with open(tmp_path / "file", "rb") as file:
        first = file.read(10)
        with begun(file.read) as result:
            assert first + result() == content
        assert first + file.read() == content


def test_the_command_gives_the_same_with_a_head_start_and_spares_imports(tmp_path):
    np.savez(
        tmp_path / "scan.npz", sinogram=[disc_sinogram(half_turn(30), 64, 33.3, noise=0.002)] * 3, angles=half_turn(30)
    )
    script = (
        "import sys; from fcdm_diffusers.cli import main; status = main();"
        "sys.exit(status or ('scipy.stats.distributions' in sys.modules and 'scipy.stats was imported'))"
    )
    for workers in "12":
        words = ["reconstruct", "scan.npz", "-o", f"{workers}.npy", "--workers", workers, "--values", "line-integrals"]
        done = subprocess.run([sys.executable, "-c", script, *words], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(np.load(tmp_path / "1.npy"), np.load(tmp_path / "2.npy"))
