"""Several processes on one volume."""

import multiprocessing
import signal
import subprocess
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from io_scans import counts, write_dxchange
from known_views import Run, TrueModel, names, pixels
from threads import torch_threads

from fcdm_diffusers.io import machine
from fcdm_diffusers.options.volumes import Running
from fcdm_diffusers.volumes import rows, workers
from fcdm_diffusers.volumes.processes import ProcessGroup
from fcdm_diffusers.volumes.workers import Schedule

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")


@pytest.fixture
def tall(tmp_path):
    return write_dxchange(tmp_path / "scan.h5", data=counts(rows=20))


@pytest.mark.parametrize("seed", range(20))
def test_each_row_is_claimed_once_however_fast_the_workers_are(seed):
    random = np.random.default_rng(seed)
    rows, count = np.flatnonzero(random.random(80) < 0.9).tolist(), int(random.integers(1, 6))
    schedule, speeds = Schedule(rows, count, 4), random.random(count) ** 3
    runs, claimed = {worker: iter(()) for worker in range(count)}, []
    while runs:
        worker = random.choice(list(runs), p=speeds[list(runs)] / speeds[list(runs)].sum())
        if (row := next(runs[worker], None)) is not None and schedule.claim(worker):
            claimed.append(row)
        elif run := schedule.next_run(worker):
            runs[worker] = iter(run)
        else:
            del runs[worker]
    assert sorted(claimed) == rows


def test_an_idle_worker_takes_over_rows_only_where_that_pays():
    for cost, taken in [(2, range(6, 10)), (9, range(0))]:
        schedule = Schedule(range(20), 2, cost)
        assert schedule.next_run(1) == range(10, 20) and all(schedule.claim(1) for _ in range(10))
        assert schedule.next_run(1) == taken


@pytest.mark.parametrize("start", [pytest.param("fork", marks=needs_fork), "spawn"])
def test_workers_give_the_output_of_one_process(tmp_path, tall, monkeypatch, start):
    monkeypatch.setattr(rows, "start_context", lambda on_cpu: multiprocessing.get_context(start))
    Run(tall, tmp_path / "one.h5")
    assert Run(tall, tmp_path / "two.h5", workers=2).filled == []  # by this process
    np.testing.assert_array_equal(pixels(tmp_path / "two.h5"), pixels(tmp_path / "one.h5"))
    assert not multiprocessing.active_children()


@needs_fork
@pytest.mark.parametrize(
    ("failure", "kind", "message"),
    [
        (signal.SIGTERM, OSError, "signal 15.*fewer --workers.*goes on from there"),
        (ValueError("odd"), ValueError, "odd"),
    ],
    ids=["dead", "failed"],
)
def test_a_lost_worker_ends_the_run_and_its_finished_rows_are_kept(tmp_path, tall, failure, kind, message):
    with pytest.raises(kind, match=message):
        Run(tall, tmp_path / "out.h5", TrueModel(14, failure), workers=2)
    assert not multiprocessing.active_children() and not (tmp_path / "out.h5").exists()
    filled = Run(tall, tmp_path / "out.h5").filled
    # The second worker meets row 14, unless it is so slow that the first has done its own rows and takes that over.
    assert 14 in filled and any(not first & set(filled) for first in ({10, 11, 12}, {0, 1, 2}))
    assert names(tmp_path) == ["out.h5", "scan.h5"]


@needs_fork
def test_a_worker_has_one_thread_and_its_warnings_reach_the_caller(tmp_path, tall):
    class Warner(TrueModel):
        def fail(self):
            warnings.warn(f"{torch.get_num_threads()} thread", stacklevel=1)

    with torch_threads(3):
        with pytest.warns(UserWarning, match="1 thread"):
            Run(tall, tmp_path / "out.h5", Warner(14), workers=2)
        with workers.one_thread():
            assert torch.get_num_threads() == 1
        assert torch.get_num_threads() == 3


@needs_fork
def test_workers_end_when_their_parent_is_killed():
    code = """
import contextlib, os, time
from fcdm_diffusers.volumes import workers
def work(*_):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(600)
workers.one_thread = contextlib.nullcontext  # spares the import of torch
workers.run_workers(work, 3, workers.start_context(True), None, None)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        assert len({int(parent.stdout.readline()) for _ in range(3)}) == 3
        parent.kill()
        assert parent.communicate(timeout=120)[0] == b""  # the pipe closes when its last writer has gone


@pytest.mark.parametrize(
    ("cores", "gigabytes", "rows", "label"),
    [(3, 100, 20, "3 workers"), (3, 2.0, 20, "2 workers"), (3, 0.1, 20, "1 worker)"), (3, 100, 1, "1 worker)")],
)
def test_the_default_is_a_worker_a_core_within_the_memory(
    tmp_path, tall, monkeypatch, capsys, cores, gigabytes, rows, label
):
    monkeypatch.setattr(machine, "usable_cores", lambda: cores)
    monkeypatch.setattr(machine, "free_memory", lambda: int(gigabytes * 1e9))
    Run(tall, tmp_path / "out.h5", workers=None, rows=range(rows))
    assert label in capsys.readouterr().err


def test_windows_gets_no_more_workers_than_it_can_wait_for(monkeypatch):
    monkeypatch.setattr(machine, "usable_cores", lambda: 256)
    monkeypatch.setattr(machine, "free_memory", lambda: 10**13)
    monkeypatch.setattr(rows, "worker_bytes", lambda job: 10**9)
    for platform, asked, count in [("linux", None, 256), ("win32", None, 61), ("win32", 100, 61), ("win32", 8, 8)]:
        monkeypatch.setattr(rows, "sys", SimpleNamespace(platform=platform))
        job = SimpleNamespace(options=Running(workers=asked), processes=ProcessGroup())
        assert rows.count_workers(job, 1000, on_cpu=True) == count
