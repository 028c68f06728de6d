import numpy as np
import pytest
from io_scans import DEGREES, assert_reads, counts, write_dxchange

from fcdm_diffusers.io import open_scan
from fcdm_diffusers.io.angles.tables import read_angle_file

RADIANS = np.deg2rad(DEGREES)


@pytest.mark.parametrize(
    ("theta", "units", "guessed"),
    [
        (DEGREES, "deg", False),
        (DEGREES, np.bytes_(b"\xb0"), False),
        (DEGREES.astype(">i4")[:, None], np.array([b"Degrees"]), False),
        (RADIANS, "radians", False),
        (RADIANS * 1000, "mrad", False),
        (DEGREES, None, True),
        (RADIANS.astype("f4"), None, True),
        (RADIANS, "degrees", True),
        (DEGREES, "rad", True),
        (DEGREES, "counts", True),
    ],
)
def test_units_are_read_from_the_label_or_guessed_aloud(tmp_path, theta, units, guessed):
    notes = assert_reads(write_dxchange(tmp_path / "s.h5", theta=theta, units=units))
    assert ("--angle-units" in notes) == guessed


@pytest.mark.parametrize(
    "degrees",
    [np.arange(30) * 24.0, np.arange(30) * 36.0 - 90, np.arange(100) * 90 * (5**0.5 - 1)],
    ids=["two turns", "three turns", "golden angle"],
)
def test_unlabelled_radians_over_several_turns(tmp_path, degrees):
    assert_reads(write_dxchange(tmp_path / "s.h5", degrees, theta=np.deg2rad(degrees)), degrees)


def test_a_doubtful_unit_is_left_to_the_user(tmp_path):
    degrees = np.arange(30) * 0.377
    path = write_dxchange(tmp_path / "s.h5", degrees)
    with pytest.raises(ValueError, match="--angle-units"):
        open_scan(path)
    assert_reads(path, degrees, angle_units="degrees")


@pytest.mark.parametrize(
    ("theta", "message"),
    [
        (None, "no angles"),
        ("unknown", "does not hold numbers"),
        (np.zeros(30), "no other value than 0"),
        (DEGREES[:-2], "30 projections but 28 angles"),
    ],
)
def test_unusable_angles_are_refused_and_can_be_replaced(tmp_path, theta, message):
    path = write_dxchange(tmp_path / "s.h5", theta=theta)
    with pytest.raises(ValueError, match=f"{message}.*--angle-range"):
        open_scan(path)
    assert_reads(path, angle_range=(0, 180))
    assert_reads(path, angle_range=(0, 174), endpoint=True)


def test_a_frame_without_an_angle_is_a_missing_view(tmp_path):
    path = write_dxchange(tmp_path / "s.h5", data=counts(), theta=np.where(DEGREES == 60, np.nan, DEGREES))
    assert "10 (no angle)" in assert_reads(path, DEGREES[DEGREES != 60])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angle_range": (0, 3.1416)}, "looks like radians"),
        ({"angle_range": (5, 5)}, "spans no angle"),
        ({"angle_range": (0, 180), "angles": "a.txt"}, "not both"),
        ({"endpoint": True}, "goes with --angle-range"),
        ({"center": 64}, "0 to 63"),
    ],
)
def test_contradictory_options_are_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        open_scan(write_dxchange(tmp_path / "s.h5"), **options)


ANGLES = np.arange(12) * 22.5 - 90


def lines(row, heading="", end="\n"):
    return heading + "".join(row(index, angle) + end for index, angle in enumerate(ANGLES))


def comma(angle):
    return f"{angle:g}".replace(".", ",")


FILES = {
    "savetxt": lines(lambda i, a: f"{a:.18e}"),
    "one line": ", ".join(map(str, ANGLES)),
    "printed array": str(ANGLES),
    "python list": f"theta = {ANGLES.tolist()}",
    "wrapped list": "\n".join(" ".join(map(str, ANGLES[at : at + 5])) for at in (0, 5, 10)),
    "old mac": lines(lambda i, a: f" {a}", end="\r"),
    "decimal comma": lines(lambda i, a: comma(a), "Winkel (°)\n"),
    "quoted decimal comma": lines(lambda i, a: f'{i},"{comma(a)}"', "Bild,Winkel\n"),
    "semicolons": lines(lambda i, a: f"{i};{comma(a)};0,5;", "sep=;\nScan 7;;;\n;;;\nNr;Winkel;Zeit;\n") + ";;;\n",
    "tabs": lines(lambda i, a: f"{0.7 * i:.1f}\t{a}", "Time (s)\tRotation [deg]\n"),
    "no heading": lines(lambda i, a: f"{i + 1},{a},{200 - 0.1 * i:.1f}"),
    "heading in a comment": lines(lambda i, a: f"{300 - 17 * i}  {a}", "# exposure 0.5\n# current theta\n"),
    "preamble and footer": lines(lambda i, a: f"{a}", "Sample: tooth 3\nExposure = 0.5\n\nAngle\n") + "End of scan\n",
    "units in the cells": lines(lambda i, a: f"{a} °".replace("-", "\u2212")),
    "labels in the cells": lines(
        lambda i, a: f"Mon Jan 5 10:00:{i:02},Projection,{i},angle: {a},monitor: {30 * i}",
        "time,kind,counter,monitor\n",
    ),
    "labels beside a broken counter": lines(lambda i, a: f"p,{i or 'n/a'},angle: {a}"),
    "labels between spaces": lines(
        lambda i, a: f"Sun Feb 10 00:22:{i:02} 2019   Projection:  {i}  angle: {a}   Monitor 3 before:  {30 * i}"
    ),
    "labels with equals": lines(lambda i, a: f"n={i}; t = {17 * i}; theta = {a} deg", "exposure = 0.5\n"),
    "labels as words": lines(lambda i, a: f"frame {i} current {300 - 17 * i} angle {a}"),
    "one labelled column": lines(lambda i, a: f"Angle: {a}", "Exposure: 5\n"),
    "numbered lines": lines(lambda i, a: f"{i + 1}:\t{a:08.3f}", "Proj\tAngle(deg)\n"),
    "under settings": lines(
        lambda i, a: f"{i + 1}\t{a}\t{20 * i}", "Views\tFrames\tms\n12\t1\t500\nView\tAngle\tTime\n"
    ),
    "under settings with an angle": lines(lambda i, a: f"{i},{a}", "Start angle;Step\n-90;22,5\n\nImage,Angle\n"),
    "under settings, with no heading": lines(lambda i, a: f"{i + 1} {a}", "Views Frames\n12 1\n\n"),
    "under a longer table": "".join(["t T\n", *(f"{i} {5 * i}\n" for i in range(40)), "# n angle\n"])
    + lines(lambda i, a: f"{i} {a}"),
    "over another table": lines(lambda i, a: f"{i},{a}", "n,angle\n") + "flat,mean\n0,900\n1,910\n2,905\n",
    "heading on each page": lines(lambda i, a: "n,angle\n" * (i % 5 == 0) + f"{i},{a}"),
    "a counter named after the rotation": lines(lambda i, a: f"{i},{a}", "rotation index,position\n"),
    "on its side": "frame," + ",".join(map(str, range(12))) + "\nangle," + ",".join(map(str, ANGLES)),
    "sorted by name": "file,angle\n" + "\n".join(sorted(f"p_{i}.tif,{a}" for i, a in enumerate(ANGLES))),
}


@pytest.mark.parametrize("form", FILES)
def test_angle_files_as_people_save_them(tmp_path, form):
    (tmp_path / "a.txt").write_bytes(FILES[form].encode())
    np.testing.assert_array_equal(read_angle_file(tmp_path / "a.txt").values, ANGLES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_angle_files_in_any_encoding(tmp_path, encoding):
    (tmp_path / "a.txt").write_bytes(FILES["decimal comma"].encode(encoding))
    angles = read_angle_file(tmp_path / "a.txt")
    assert (angles.values.tolist(), angles.unit) == (ANGLES.tolist(), "°")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,0\n4,5\n9,0\n13,5", [0, 4.5, 9, 13.5]),
        ("0,0\n1,45\n2,90\n3,135", [0, 45, 90, 135]),
        ("0,00\n1,01\n2,02\n3,03", [0, 1.01, 2.02, 3.03]),
        ("0,0\n1,0\n2,0\n3,0", [0, 1, 2, 3]),
    ],
)
def test_a_lone_comma_is_a_decimal_mark_unless_a_counter_precedes_it(tmp_path, text, expected):
    (tmp_path / "a.csv").write_text(text)
    assert read_angle_file(tmp_path / "a.csv").values.tolist() == expected


def test_the_user_chooses_between_two_columns_of_angles(tmp_path):
    (path := tmp_path / "a.csv").write_text(lines(lambda i, a: f"{a},{a + 0.25}", "set angle,read angle\n"))
    with pytest.raises(ValueError, match="--angle-column: 1 set angle, 2 read angle"):
        read_angle_file(path)
    assert read_angle_file(path, "Read Angle").values[0] == read_angle_file(path, "2").values[0] == -89.75


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"0\n1O\n20\n30", "line 2: '1O'"),
        (b"0\n#N/A\n20", "line 2"),
        (b"angle\n", "no angles"),
        (b"n,angle\n1,n/a\n2,5\n3,10", "line 2: 'n/a'"),
        (b"n,angle\n1,\n2,\n3,", "no numbers in a column of angles"),
        (b"PK\3\4", "as CSV"),
    ],
)
def test_a_broken_angle_file_is_refused_with_the_place(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_angle_file(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("image counter", "{n}"),
        ("", "{n},ok"),
        ("", "{n},0.5"),
        ("view,time", "{n},{t}"),
        ("view,intensity", "{n},{big}"),
        ("", "{n},{small}"),
        ("kind,angle", "p,{n},?"),
    ],
)
@pytest.mark.parametrize("dropped", [(), (7, 90)])
def test_a_counter_or_a_clock_is_never_taken_for_the_angles(tmp_path, heading, row, dropped):
    rows = [row.format(n=n, t=1.5 * n, big=900 * n, small=0.25 * n) for n in range(200) if n not in dropped]
    (tmp_path / "a.csv").write_text("\n".join([heading, *rows]))
    with pytest.raises(ValueError, match="--angle-column"):
        read_angle_file(tmp_path / "a.csv")


def test_a_bare_list_that_counts_is_warned_of(tmp_path):
    np.savetxt(path := tmp_path / "a.txt", np.arange(30), "%d")
    scan = write_dxchange(tmp_path / "s.h5", np.arange(30.0))
    assert "Warning: The angles in a.txt, 0 to 29" in assert_reads(scan, np.arange(30), angles=path)
    assert "Warning" not in assert_reads(scan, np.arange(30), angles=path, angle_units="degrees")


def test_two_tables_of_angles_are_refused(tmp_path):
    text = lines(lambda i, a: f"{i},{a}", "n,set angle\n") + lines(lambda i, a: f"{i},{a + 1}", "n,read angle\n")
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match="several tables.*lines 1 and 14"):
        read_angle_file(tmp_path / "a.csv")
    assert read_angle_file(tmp_path / "a.csv", "read angle").values[0] == -89


def test_an_angle_file_replaces_the_scans_own(tmp_path):
    np.save(tmp_path / "a.npy", RADIANS)
    assert_reads(write_dxchange(tmp_path / "s.h5", theta="unknown"), angles=tmp_path / "a.npy")
