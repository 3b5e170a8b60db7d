"""Clouds that other libraries wrote, and the units and poses that surveys carry."""

import struct

import laspy
import numpy as np
import open3d
import pycolmap
import pyproj
import pytest
from scipy.spatial.transform import Rotation

from vil_localizer.errors import InputError
from vil_localizer.formats import read_cloud

POINTS = np.random.default_rng(0).uniform(0, 10, (300, 3)).round(1)
FOOT, US_FOOT = 0.3048, 1200 / 3937


@pytest.mark.parametrize("name", ["a.pcd", "a.ply"])
@pytest.mark.parametrize("form", [{"write_ascii": True}, {}, {"compressed": True}])
def test_what_open3d_writes(tmp_path, name, form):
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(POINTS))
    cloud.normals = cloud.colors = open3d.utility.Vector3dVector(POINTS / 10)
    open3d.io.write_point_cloud(str(tmp_path / name), cloud, **form)
    np.testing.assert_allclose(read_cloud(tmp_path / name), POINTS, atol=1e-6)


@pytest.mark.parametrize(("form", "name"), [("text", "points3D.txt"), ("binary", "points3D.bin")])
def test_what_colmap_writes(tmp_path, form, name):
    model = pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions(num_points3D=20))
    getattr(model, f"write_{form}")(tmp_path)
    expected = sorted(point.xyz.tolist() for point in model.points3D.values())
    np.testing.assert_allclose(sorted(read_cloud(tmp_path / name).tolist()), expected)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.pcd", "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS 1\nDATA ascii\n"),
        (
            "a.ply",
            "ply\nformat ascii 1.0\nelement vertex 1\n"
            "property float x\nproperty float y\nproperty float z\nend_header\n",
        ),
    ],
)
def test_text_keeps_the_digits_that_its_declared_type_would_lose(tmp_path, name, text):
    (tmp_path / name).write_text(text + "456790.123 5412347.678 300.5\n")
    assert read_cloud(tmp_path / name).tolist() == [[456790.123, 5412347.678, 300.5]]


def test_tables_without_names(tmp_path, caplog):
    np.savetxt(
        tmp_path / "a.xyz", np.vstack([np.full((120, 4), np.nan), np.c_[POINTS, POINTS[:, 0]]])
    )
    np.testing.assert_allclose(read_cloud(tmp_path / "a.xyz"), POINTS)
    assert not caplog.text
    np.savetxt(tmp_path / "a.csv", np.c_[np.arange(300), POINTS], "%g", ",")
    np.testing.assert_allclose(read_cloud(tmp_path / "a.csv"), POINTS)
    assert "taken from columns 2, 3, 4" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lat,lon,alt\n48.1,11.5,520\n", "in degrees"),
        ("id,x,y,range\n7,1,2,3\n", "names x and y, but no z"),
        ("3\n1 2 3\n4 5 6\n", "cut short"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_cloud(tmp_path / "a.txt")


def wkt(code, version="WKT1_GDAL"):
    return {2112: pyproj.CRS(code).to_wkt(version).encode() + b"\0"}


def keys(values):
    entries = [(k, 34736, 1, 0) if k == 3077 else (k, 0, 1, v) for k, v in values.items()]
    directory = np.array([(1, 1, 0, len(entries)), *entries], "<u2").tobytes()
    return {34735: directory, 34736: struct.pack("<d", values.get(3077, 0))}


def write_las(path, records, units):
    header = laspy.LasHeader(version="1.4", point_format=6 if 2112 in records else 1)
    header.scales, header.global_encoding.wkt = [1e-6] * 3, 2112 in records
    header.vlrs.extend(laspy.VLR("LASF_Projection", k, "", data) for k, data in records.items())
    scan = laspy.LasData(header)
    scan.x, scan.y, scan.z = (POINTS / units).T
    scan.write(path)
    return path


@pytest.mark.parametrize(
    ("records", "across", "up"),
    [
        (wkt("EPSG:32632"), 1, 1),
        (wkt("EPSG:2263", "WKT2_2019"), US_FOOT, US_FOOT),
        (wkt("EPSG:2222+5703"), FOOT, 1),
        (wkt("EPSG:26918+6360"), 1, US_FOOT),
        (wkt("EPSG:2263+5703", "WKT1_ESRI"), US_FOOT, 1),
        ({2112: b'LOCAL_CS["site",LOCAL_DATUM["site",0],UNIT["foot",0.3048]]'}, FOOT, FOOT),
        (keys({1024: 1, 3072: 2263}), US_FOOT, US_FOOT),
        (keys({1024: 1, 3072: 2263, 4099: 9001}), US_FOOT, 1),
        (keys({1024: 1, 3072: 32118, 3076: 9003, 4096: 5703, 4099: 9002}), US_FOOT, FOOT),
        (keys({1024: 1, 3072: 26918, 4096: 6360}), 1, US_FOOT),
        (keys({1024: 1, 2048: 4269, 3072: 32767, 3076: 32767, 3077: 0.5}), 0.5, 0.5),
    ],
)
def test_las_units(tmp_path, records, across, up):
    path = write_las(tmp_path / "a.laz", records, [across, across, up])
    np.testing.assert_allclose(read_cloud(path), POINTS, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "records", [wkt("EPSG:4326"), wkt("EPSG:4978"), keys({1024: 2, 2048: 4326})]
)
def test_las_that_is_not_projected_is_refused(tmp_path, records):
    with pytest.raises(InputError, match="project it first"):
        read_cloud(write_las(tmp_path / "a.las", records, 1))


@pytest.mark.parametrize("records", [wkt("EPSG:3857"), keys({1024: 1, 3072: 3857})])
def test_las_in_web_mercator_is_refused(tmp_path, records):
    with pytest.raises(InputError, match="stretches all lengths"):
        read_cloud(write_las(tmp_path / "a.las", records, 1))


def add_scan(file, fields, pose):
    """`pose` gives its parts in the order in which they are to be stored."""
    from pye57 import libe57

    image = file.image_file

    def structure(parts):
        node = libe57.StructureNode(image)
        for key, part in parts.items():
            node.set(key, structure(part) if isinstance(part, dict) else part)
        return node

    kinds = {
        key: libe57.IntegerNode(image, 0, 0, 2)
        if "State" in key
        else libe57.ScaledIntegerNode(image, 0, -(10**9), 10**9, 1e-7, 0.0)
        for key in fields
    }
    points = libe57.CompressedVectorNode(image, structure(kinds), libe57.VectorNode(image, True))
    numbers = {
        name: {key: libe57.FloatNode(image, value) for key, value in part.items()}
        for name, part in pose.items()
    }
    file.data3d.append(structure({"points": points} | ({"pose": numbers} if pose else {})))
    count = len(next(iter(fields.values())))
    arrays, buffers = file.make_buffers(fields, count)
    for key, values in fields.items():
        arrays[key][:] = values
    writer = points.writer(buffers)
    writer.write(count)
    writer.close()


def test_e57_scans_are_placed_by_their_poses(tmp_path):
    pye57 = pytest.importorskip("pye57")
    turn, place = Rotation.from_rotvec([0.3, -0.2, 1.0]), np.array([691_000.5, 5_334_000.25, 500])
    xyzw, shift = (
        dict(zip("xyzw", turn.as_quat(), strict=True)),
        dict(zip("xyz", place, strict=True)),
    )
    cartesian = {f"cartesian{axis}": POINTS[:, k] for k, axis in enumerate("XYZ")}
    ranges, is_invalid = np.linalg.norm(POINTS, axis=1), np.arange(len(POINTS)) % 3
    spherical = {
        "sphericalRange": ranges,
        "sphericalAzimuth": np.arctan2(POINTS[:, 1], POINTS[:, 0]),
        "sphericalElevation": np.arcsin(POINTS[:, 2] / ranges),
        "sphericalInvalidState": is_invalid,
    }
    with pye57.E57(str(tmp_path / "a.e57"), "w") as file:
        add_scan(file, cartesian, {})
        add_scan(file, cartesian, {"translation": shift, "rotation": xyzw})
        add_scan(file, spherical, {"rotation": {key: xyzw[key] for key in "wxyz"}})
    expected = np.vstack([POINTS, turn.apply(POINTS) + place, turn.apply(POINTS[is_invalid == 0])])
    np.testing.assert_allclose(read_cloud(tmp_path / "a.e57"), expected, rtol=0, atol=1e-5)
    (tmp_path / "a.e57").write_bytes((tmp_path / "a.e57").read_bytes()[:-2000])
    with pytest.raises(InputError, match="not a readable E57 file"):
        read_cloud(tmp_path / "a.e57")
