import laspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.bags import BagWriter
from vil_localizer.errors import InputError
from vil_localizer.formats import open_recording, read_cloud, read_lines
from vil_localizer.formats.clouds import write_ply

PLACES = (
    np.random.default_rng(0).uniform(0, 50, (40, 3)) + np.array([691_000, 5_334_000, 500])
).round(3)
PCD = (
    "VERSION 0.7\nFIELDS x y z\nSIZE 8 8 8\nTYPE F F F\nCOUNT 1 1 1\nWIDTH 40\nHEIGHT "
    "1\nPOINTS 40\nDATA {}\n"
)


def write_cloud(path):
    rows = "".join(f"{x} {y} {z}\n" for x, y, z in PLACES.tolist())
    if path.suffix == ".ply":
        write_ply(path, [(PLACES, (0, 0, 0))])
    elif path.suffix == ".pcd":
        is_text = path.stem == "text"
        path.write_bytes(
            PCD.format("ascii" if is_text else "binary").encode()
            + (rows.encode() if is_text else PLACES.tobytes())
        )
    elif path.suffix == ".xyz":
        path.write_text("X Y Z\n" + rows + "nan nan nan\n")
    else:
        header = laspy.LasHeader()
        header.scales, header.offsets = [0.001] * 3, PLACES.min(axis=0).round()
        scan = laspy.LasData(header)
        scan.x, scan.y, scan.z = PLACES.T
        scan.write(path)
    return path


@pytest.mark.parametrize("name", ["a.ply", "text.pcd", "binary.pcd", "a.las", "a.laz", "a.xyz"])
def test_every_cloud_format_keeps_utm_millimetres(tmp_path, name):
    np.testing.assert_allclose(read_cloud(write_cloud(tmp_path / name)), PLACES, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["a.ply", "text.pcd", "binary.pcd", "a.las", "a.laz"])
def test_a_cut_cloud_is_refused(tmp_path, name):
    path = write_cloud(tmp_path / name)
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(InputError, match=name):
        read_cloud(path)


def test_an_empty_or_huge_cloud_is_refused_at_once(tmp_path):
    for count, cause in ((0, "no points"), (10**12, "over the limit")):
        (tmp_path / "a.ply").write_text(
            f"ply\nformat ascii 1.0\nelement vertex {count}\nend_header\n"
        )
        with pytest.raises(InputError, match=cause):
            read_cloud(tmp_path / "a.ply")


def test_obj_polylines_equal_the_table(tmp_path):
    (tmp_path / "a.obj").write_text(
        "# edges\nv 0 0 0\nv 1 0 0\nvn 0 0 1\nv 1 2 0\nl 1 2/1 -1\nf 1 2 3\n"
    )
    (tmp_path / "a.csv").write_text("x1;y1;z1;x2;y2;z2\n0;0;0;1;0;0\n1;0;0;1;2,0;0\n3;3;3;3;3;3\n")
    np.testing.assert_array_equal(
        read_lines(tmp_path / "a.obj"), [[[0, 0, 0], [1, 0, 0]], [[1, 0, 0], [1, 2, 0]]]
    )
    np.testing.assert_array_equal(read_lines(tmp_path / "a.csv"), read_lines(tmp_path / "a.obj"))
    (tmp_path / "a.obj").write_text("v 0 0 0\nl 1 0\n")
    with pytest.raises(InputError, match="line 2: names a vertex"):
        read_lines(tmp_path / "a.obj")


def test_scans_stream_without_their_empty_returns(tmp_path):
    with BagWriter(tmp_path / "a.bag") as bag:
        bag.image("/camera", 5, np.zeros((4, 4), np.uint8))
        bag.scan("/points", 7, np.array([[1, 2, 3], [np.nan, 0, 0], [0, 0, 0], [4, 5, 6]]))
    (scan,) = open_recording(tmp_path / "a.bag").scans()
    assert (scan.stamp_ns, scan.points.tolist()) == (7, [[1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize(("reader", "name"), [(read_cloud, "any.xyz"), (read_lines, "any.obj")])
@given(
    st.lists(
        st.sampled_from([*"vl123\n\n\n/#", "-1", "0.5", "1e99", "nan", "v 0 0 0\n", "v 1 2 3\n"])
    )
)
def test_any_words_give_finite_geometry_or_name_the_file(tmp_path_factory, reader, name, words):
    path = tmp_path_factory.getbasetemp() / name
    path.write_text(" ".join(words))
    try:
        outcome = np.isfinite(reader(path)).all()
    except InputError as error:
        outcome = str(error).startswith(str(path))
    assert outcome
