import pytest
import torch
from threads import torch_threads

from fcdm_diffusers.physics.threads import loop_threads, loops_alone, share_out


@pytest.mark.parametrize(("threads", "count", "least"), [(1, 9, 1), (3, 2, 1), (3, 50, 4), (4, 7, 4), (2, 0, 1)])
def test_all_of_the_work_is_done_once(threads, count, least):
    runs = []
    with loops_alone(threads):
        share_out(runs.append, count, least)
    assert sorted(index for run in runs for index in run) == list(range(count))
    assert min(map(len, runs)) >= min(least, count)


@pytest.mark.parametrize("failing", range(6))
def test_an_error_reaches_the_caller_and_torch_gets_its_threads_back(failing):
    with torch_threads(2):
        with pytest.raises(ZeroDivisionError), loops_alone(3):
            assert (loop_threads(), torch.get_num_threads()) == (3, 1)
            share_out(lambda run: 1 / (failing not in run), 6)
        assert (loop_threads(), torch.get_num_threads()) == (2, 2)
