import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import shifted
from vil_localizer.errors import InputError
from vil_localizer.formats import (
    read_calibration,
    read_config,
    read_lines,
    read_trajectory,
    read_transform,
    write_tum,
)
from vil_localizer.geometry import Trajectory

TUM = "1403715285.262142976 1.5 -2 3 0 0 0.6 0.8\n1403715285.312143104 2.5 -2 3 0 0 0.6 0.8\n"
EUROC = "1403715285262142976,1.5,-2,3,0.8,0,0,0.6\n1403715285312143104,2.5,-2,3,0.8,0,0,0.6\n"
SAVED_AS = {
    "clean": TUM.encode(),
    "bom and crlf": TUM.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": TUM.replace(" ", "\t").encode("utf-16"),
    "semicolons and decimal commas": TUM.replace(" ", ";").replace(".", ",").encode(),
    "spaces and decimal commas": TUM.replace(".", ",").encode(),
    "commas": TUM.replace(" ", ", ").encode(),
    "title, comments and blank rows": f"Höhe\nt x y z qx qy qz qw\n\n{TUM}# end\n,,,\n".encode(
        "cp1252"
    ),
    "scientific": TUM.replace("1403715285.262142976", "1.403715285262142976E+09").encode(),
    "unsorted": "".join(TUM.splitlines(True)[::-1]).encode(),
    "euroc": EUROC.encode(),
    "euroc, quoted": ('"' + EUROC.replace(",", '","').replace("\n", '"\n"')[:-1]).encode(),
    "columns named xyzw": b"#time [ns],x,y,z,qx,qy,qz,qw\n"
    + EUROC.replace("0.8,0,0,0.6", "0,0,0.6,0.8").encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_trajectory_reads_the_same_however_it_was_saved(tmp_path, form):
    (tmp_path / "t").write_bytes(SAVED_AS[form])
    trajectory, yaw = read_trajectory(tmp_path / "t"), 2 * np.arctan2(0.6, 0.8)
    assert trajectory.stamps_ns.tolist() == [1403715285262142976, 1403715285312143104]
    np.testing.assert_allclose(
        trajectory.poses, [shifted(x, -2, 3, yaw) for x in (1.5, 2.5)], atol=1e-12
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no data rows"),
        (TUM + "3 1 2\n", "line 3: expected 8 columns"),
        (TUM + "3 1 2 x 0 0 0 1\n", "line 3: 'x' is not a number"),
        (TUM + "3 1 2 nan 0 0 0 1\n", "line 3: 'nan' is not a finite"),
        (TUM + "3 1 2 3 0 0 0 0\n", "line 3: .* unit quaternion"),
        ("1.40372E+18,1,2,3,1,0,0,0\n" * 9, "all their digits"),
    ],
)
def test_a_bad_row_is_named(tmp_path, text, cause):
    (tmp_path / "t.tum").write_text(text)
    with pytest.raises(InputError, match=rf"t.tum.*{cause}"):
        read_trajectory(tmp_path / "t.tum")


@given(
    st.lists(st.integers(0, 2 * 10**18), min_size=1, max_size=5, unique=True), st.floats(-1e7, 1e7)
)
def test_tum_round_trip_keeps_every_nanosecond(tmp_path_factory, stamps, x):
    path = tmp_path_factory.getbasetemp() / "round_trip.tum"
    write_tum(path, Trajectory(np.sort(stamps), np.array([shifted(x, yaw=1)] * len(stamps))))
    assert read_trajectory(path).stamps_ns.tolist() == sorted(stamps)
    np.testing.assert_allclose(read_trajectory(path).poses[0], shifted(x, yaw=1), atol=1e-6)


@pytest.mark.parametrize(
    "reader", [read_trajectory, read_calibration, read_config, read_lines, read_transform]
)
@given(
    st.binary(max_size=80)
    | st.text("0123456789.,;eE+-# \t\n\"'[]{}:&*!cam", max_size=80).map(str.encode)
)
def test_any_bytes_are_read_or_refused_in_one_line(tmp_path_factory, reader, content):
    path, message = tmp_path_factory.getbasetemp() / "fuzz", ""
    path.write_bytes(content)
    try:
        reader(path)
    except InputError as error:
        message = str(error)
    assert "\n" not in message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("n/a 1 2 3 0 0 0 1\n2 1 2 3 0 0 0 1\n", "line 1: 'n/a' is not a time stamp"),
        ("1,1,2,3,0,0,0,1\n#VALUE!,1,2,3,0,0,0,1\n", "line 2: '#VALUE!' is not a time stamp"),
        ('"1,403,715,273,262",1,2,3,0,0,0,1\n', "line 1: '1,403,715,273,262' is not a time stamp"),
        ("1.403.715.273.262;a.png\n", "line 1: remove the thousands separators"),
    ],
)
def test_a_spoilt_stamp_is_named(tmp_path, text, cause):
    (tmp_path / "poses.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_trajectory(tmp_path / "poses.csv")
