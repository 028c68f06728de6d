"""Dead columns and the gaps between modules."""

import numpy as np
import pytest
from io_scans import OFFSET, WIDTH, counts, darks, flats, integrals, noisy, open_quietly
from io_scans import write_dxchange as dxchange
from io_scans import write_without_flats as without_flats

GAPS = [slice(30, 31), slice(38, 43), slice(14, 31)]


def assert_gap(path, gap, kind):
    expected = np.zeros((3, 30, WIDTH), bool)
    expected[..., gap] = True
    with open_quietly(path) as scan:
        kept, repaired = scan.line_integrals(keep_gaps=True), scan.line_integrals()
        assert scan.values == kind
        assert [each.repaired for each in scan.read(slice(None)).split()] == [expected[0].sum()] * 3
    np.testing.assert_array_equal(np.isnan(kept), expected)
    np.testing.assert_array_equal(kept[~expected], repaired[~expected])
    np.testing.assert_allclose(kept[~expected], integrals().swapaxes(0, 1)[~expected], atol=0.08)
    assert np.isfinite(repaired).all()


@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize(("dtype", "mark"), [("u2", 0), ("u2", 65_535), ("i4", -1), ("u4", 2**32 - 1), ("f4", np.nan)])
@pytest.mark.parametrize("marked", [1, 2, 3], ids=["in the views", "and flats", "and darks"])
def test_gaps_in_counts(tmp_path, gap, dtype, mark, marked):
    frames = [each.astype(dtype) for each in (noisy(counts()), flats(), darks())]
    for each in frames[:marked]:
        each[..., gap] = mark
    assert_gap(dxchange(tmp_path / "s.h5", data=frames[0], data_white=frames[1], data_dark=frames[2]), gap, "counts")


@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize("mark", [np.nan, np.inf, 0, 1, -1, -999, 1e6])
@pytest.mark.parametrize("kind", ["line-integrals", "transmission"])
def test_gaps_in_corrected_values(tmp_path, gap, mark, kind):
    data = integrals() if kind == "line-integrals" else np.exp(-integrals())
    data[..., gap] = mark
    assert_gap(without_flats(tmp_path / "s.h5", data), gap, kind)


@pytest.mark.parametrize("mark", [-1, 1e6])
def test_marked_columns_at_the_edge(tmp_path, mark):
    data = integrals()
    data[..., :6] = mark
    assert_gap(without_flats(tmp_path / "s.h5", data), slice(6), "line-integrals")


@pytest.mark.parametrize("where", [np.s_[..., 20:40], np.s_[:, 4:7]], ids=["columns", "rows"])
def test_a_dead_module_that_reads_noise(tmp_path, where):
    rng, frames = np.random.default_rng(0), [counts(rows=12), flats(12), darks(12)]
    for each in frames:
        each[where] = rng.normal(OFFSET, 4, each[where].shape)
    with open_quietly(dxchange(tmp_path / "s.h5", data=frames[0], data_white=frames[1], data_dark=frames[2])) as scan:
        read = scan.line_integrals(keep_gaps=True).swapaxes(0, 1)
    truth = integrals(rows=12)
    truth[where] = np.nan if where[0] is ... else truth[where]
    np.testing.assert_allclose(read, truth, atol=0.02)


@pytest.mark.parametrize("mark", [np.nan, -1])
def test_dead_rows_come_from_their_neighbours_even_where_gaps_are_kept(tmp_path, mark):
    data = integrals(rows=12)
    data[:, 4:6] = mark
    with open_quietly(without_flats(tmp_path / "s.h5", data)) as scan:
        read = scan.line_integrals(keep_gaps=True)
    np.testing.assert_allclose(read.swapaxes(0, 1), integrals(rows=12), atol=1e-5)


def test_columns_of_a_simulation_that_never_change_are_no_gaps(tmp_path):
    t = np.arange(WIDTH) - 31.5
    tube = 0.1 * (np.sqrt(np.maximum(26**2 - t**2, 0)) - np.sqrt(np.maximum(22**2 - t**2, 0)))
    for data in (tube + 0 * integrals(), tube + integrals(zoom=0.4), integrals(zoom=0.2), np.minimum(integrals(), 0.8)):
        with open_quietly(without_flats(tmp_path / "s.h5", data), values="line-integrals") as scan:
            assert np.isfinite(scan.line_integrals(keep_gaps=True)).all()
