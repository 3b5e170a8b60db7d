"""Writes each format in a random one of its legal shapes."""

import struct

import numpy as np
from scipy.spatial.transform import Rotation

START_NS = 1_403_715_285_262_000_000
_PLY_TYPES = {"f4": "float", "f8": "float64", "i2": "short", "i4": "int32", "u1": "uchar"}


def pick(rng, options):
    return options[rng.integers(len(options))]


def some_points(rng, count=30):
    """Whole numbers, so that every type can hold them."""
    return rng.integers(-999, 999, (count, 3)).astype(float)


def _fields(rng, points, extras):
    """(name, type, values) of x, y, z and some others, in any order."""
    fields = [(a, pick(rng, ["f4", "f8", "i2", "i4"]), points[:, [k]]) for k, a in enumerate("xyz")]
    for name, count in (extra for extra in extras if rng.random() < 0.5):
        fields.append((name, pick(rng, ["f4", "u1"]), rng.integers(0, 3, (len(points), count))))
    return [fields[k] for k in rng.permutation(len(fields))]


def _packed(records, byte_order):
    """Each record is a list of (type, values)."""
    if byte_order:
        return b"".join(np.array(v, byte_order + t).tobytes() for r in records for t, v in r)
    lines = (" ".join(f"{v:g}" for _, values in r for v in values) for r in records)
    return "".join(f"{line}\n" for line in lines).encode()


def write_ply(rng, folder, points):
    form = pick(rng, ["ascii", "binary_little_endian", "binary_big_endian"])
    fields = _fields(rng, points, [("nx", 1), ("red", 1), ("scalar_Intensity", 1)])
    vertex = [f"element vertex {len(points)}"]
    vertex += [f"property {_PLY_TYPES[kind]} {name}" for name, kind, _ in fields]
    records = [[(kind, values[k]) for _, kind, values in fields] for k in range(len(points))]
    if rng.random() < 0.3:
        vertex.insert(1, "property list uchar int views")
        records = [[("u1", [k % 3]), ("i4", range(k % 3)), *r] for k, r in enumerate(records)]
    face = ["element face 2", "property list uchar int vertex_indices"]
    faces = [[("u1", [n]), ("i4", range(n))] for n in (3, 4)]
    camera = ["element camera 1", "property float x"], [[("f4", [7])]]
    elements = [(vertex, records), *[e for e in ((face, faces), camera) if rng.random() < 0.5]]
    elements = [elements[k] for k in rng.permutation(len(elements))]
    header = ["ply", f"format {form} 1.0", "comment Höhe, end_header", "obj_info any"]
    header += [*(line for lines, _ in elements for line in lines), "end_header", ""]
    order = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}[form]
    body = b"".join(_packed(each, order) for _, each in elements)
    (folder / "a.ply").write_bytes(pick(rng, ["\n", "\r\n"]).join(header).encode() + body)
    return folder / "a.ply"


def _lzf(data):
    """Literal bytes, and overlapping copies wherever a byte repeats."""
    out, k = bytearray(), 0
    while k < len(data):
        rest = data[k : k + 264]
        run = len(rest) - len(rest.lstrip(data[k - 1 : k])) if k else 0
        if run < 3:
            out, run = out + bytes([0, data[k]]), 1
        else:
            out += bytes([(run - 2) << 5, 0] if run < 9 else [7 << 5, run - 9, 0])
        k += run
    return bytes(out)


def write_pcd(rng, folder, points):
    form = pick(rng, ["ascii", "binary", "binary_compressed"])
    extras = [("_", 4), ("_", 0), ("_", 12), ("normal_z", 1), ("rgb", 1), ("fpfh", 5)]
    fields = _fields(rng, points, extras)
    header = {
        "VERSION": [pick(rng, ["0.7", ".7"])],
        "FIELDS": [name for name, _, _ in fields],
        "SIZE": [kind[1] for _, kind, _ in fields],
        "TYPE": [kind[0].upper() for _, kind, _ in fields],
        "COUNT": [values.shape[1] for _, _, values in fields],
        "WIDTH": [len(points) // 2],
        "HEIGHT": [2],
        "VIEWPOINT": [1, 2, 3, 0, 1, 0, 0],
        "POINTS": [len(points)],
        "DATA": [form],
    }
    if rng.random() < 0.3:
        del header["POINTS"]
    if form != "binary" and rng.random() < 0.5:
        fields = [field for field in fields if field[0] != "_"]
    if form == "binary_compressed":
        plain = _packed([[(kind, values.ravel()) for _, kind, values in fields]], "<")
        body = struct.pack("<II", len(packed := _lzf(plain)), len(plain)) + packed
    else:
        records = [[(kind, values[k]) for _, kind, values in fields] for k in range(len(points))]
        body = _packed(records, "<" * (form == "binary"))
    text = "".join(f"{key} {' '.join(map(str, values))}\n" for key, values in header.items())
    tail = bytes(100 * (form != "ascii"))  # PCL fills the last page
    (folder / "a.pcd").write_bytes(f"# .PCD v0.7\n{text}".encode() + body + tail)
    return folder / "a.pcd"


def write_table(rng, path, columns):
    """`columns` maps each name to its values. They are shuffled, and saved in some dialect."""
    names = [list(columns)[k] for k in rng.permutation(len(columns))]
    separator, rows = pick(rng, [",", ", ", ";", "\t", " "]), [columns[name] for name in names]
    if rng.random() < 0.3 and separator in ",\t":
        names, rows = ["", *names], [range(len(rows[0])), *rows]
    elif rng.random() < 0.3:
        names = [f'"{name}"' for name in names]
    else:
        names[0] = pick(rng, ["", "#", "# ", "//"]) + names[0]
    lines = [separator.join(map(str, row)) for row in zip(*rows, strict=True)]
    if separator == ";":
        lines = [line.replace(".", ",").replace(",png", ".png") for line in lines]
    above, below = pick(rng, [[], ["Survey 3"], ["# the x y z of it"]]), pick(rng, [[], ["# n: 3"]])
    text = pick(rng, ["\n", "\r\n"]).join([*above, separator.join(names), *below, *lines, ""])
    path.write_bytes(text.encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16"])))
    return path


def _named(names, values):
    return dict(zip(names, np.transpose(values).tolist(), strict=True))


def write_point_table(rng, folder, points):
    names, scale = pick(
        rng,
        [
            (["x", "y", "z"], 1),
            (["X", "Y", "Z"], 1),
            (["Easting", "Northing", "Elevation"], 1),
            (["E", "N", "H"], 1),
            (["Points:0", "Points:1", "Points:2"], 1),
            (["Points_m_XYZ:0", "Points_m_XYZ:1", "Points_m_XYZ:2"], 1),
            (["position.x", "position.y", "position.z"], 1),
            (["x_mm", "y_mm", "z_mm"], 1e-3),
            (["X [ft]", "Y [ft]", "Z [ft]"], 0.3048),
        ],
    )
    others = ["intensity", "Nx", "normal_y", "Normals:2", "R", "timestamp"][: rng.integers(7)]
    columns = _named(names, points / scale) | _named(others, rng.random((len(points), len(others))))
    if others and rng.random() < 0.3:
        columns["label"] = ["wall"] * len(points)
    return write_table(rng, folder / "a.csv", columns)


def write_pts(rng, folder, points):
    scans = np.split(points, np.sort(rng.integers(len(points), size=rng.integers(3))))
    tail = pick(rng, ["", " -1024", " -1024 1 2 3"])
    lines = [[str(len(scan)), *(f"{x} {y} {z}{tail}" for x, y, z in scan)] for scan in scans]
    (folder / "a.pts").write_text("\n".join(line for scan in lines for line in scan))
    return folder / "a.pts"


def write_colmap_points(rng, folder, points):
    tracks = [[1, 2] * rng.integers(4) for _ in points]
    rows = [(7 * k + 1, *point, 1, 2, 3, 0.5) for k, point in enumerate(points.tolist())]
    if rng.random() < 0.5:
        lines = [" ".join(map(str, (*r, *t))) for r, t in zip(rows, tracks, strict=True)]
        (folder / "points3D.txt").write_text("\n".join(lines))
        return folder / "points3D.txt"
    records = [
        struct.pack(f"<Q3d3BdQ{len(t)}I", *r, len(t) // 2, *t)
        for r, t in zip(rows, tracks, strict=True)
    ]
    (folder / "points3D.bin").write_bytes(struct.pack("<Q", len(rows)) + b"".join(records))
    return folder / "points3D.bin"


CLOUD_WRITERS = [write_ply, write_pcd, write_point_table, write_pts, write_colmap_points]


def some_stamps(count=12):
    return START_NS + 50_000_000 * np.arange(count)


def time_columns(rng, stamps_ns):
    seconds = [f"{ns // 10**9}.{ns % 10**9:09d}" for ns in stamps_ns]
    return pick(
        rng,
        [
            {"timestamp [ns]": stamps_ns},
            {"timestamp": stamps_ns},
            {"timestamp": stamps_ns // 10**3},
            {"t": stamps_ns // 10**6},
            {"TimeUS": stamps_ns // 10**3},
            {"time (ms)": [f"{ns // 10**6}.000" for ns in stamps_ns]},
            {"time": seconds},
            {"Time [s]": seconds},
            {"time": stamps_ns + 999, "field.header.stamp": stamps_ns},
        ],
    )


def some_poses(rng, count=12):
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3, :3] = Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix()
    poses[:, :3, 3] = rng.uniform(-9, 9, (count, 3))
    return poses


def write_named_poses(rng, folder, stamps_ns, poses):
    place, turn = pick(
        rng,
        [
            ("{}", "q{}"),
            ("t{}", "q{}"),
            ("p_RS_R_{} [m]", "q_RS_{} []"),
            ("field.pose.pose.position.{}", "field.pose.pose.orientation.{}"),
            ("Pos{}", "Rot{}"),
            ("pos_{}", "quat_{}"),
        ],
    )
    axes = "XYZW" if place[0] == "P" else "xyzw"
    columns = time_columns(rng, stamps_ns) | _named(map(place.format, axes[:3]), poses[:, :3, 3])
    columns |= _named(map(turn.format, axes), Rotation.from_matrix(poses[:, :3, :3]).as_quat())
    if rng.random() < 0.5:
        columns |= _named(map("v_RS_R_{}".format, "xyz"), rng.random((len(poses), 3)))
    return write_table(rng, folder / "poses.csv", columns)


def write_named_imu(rng, folder, stamps_ns, readings):
    rate, force, scale = pick(
        rng,
        [
            ("w_RS_S_{} [rad s^-1]", "a_RS_S_{} [m s^-2]", 1),
            ("g{}", "a{}", 1),
            ("omega_{}", "alpha_{}", 1),
            ("gyro_{}_rad_s", "accel_{}_m_s2", 1),
            ("field.angular_velocity.{}", "field.linear_acceleration.{}", 1),
            ("Gyr_{} (deg/s)", "Acc_{} (m/s²)", 180 / np.pi),
        ],
    )
    columns = time_columns(rng, stamps_ns) | _named(map(force.format, "xyz"), readings[:, 3:])
    columns |= _named(map(rate.format, "xyz"), readings[:, :3] * scale)
    if rng.random() < 0.5:
        columns |= _named(map("mag_{}".format, "xyz"), rng.random((len(readings), 3)))
    return write_table(rng, folder / "imu.csv", columns)
