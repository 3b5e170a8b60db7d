import numpy as np

from benchmarks.clouds import RIG, T_LIDAR_IMU, mapping_pass, passes_with_a_car
from benchmarks.lines import extraction_quality, room_scan
from vil_localizer.formats.recordings.euroc_writer import write_euroc
from vil_localizer.mapping import add_cloud, add_lines
from vil_localizer.maps import Map

UTM = np.array([691_000.0, 5_334_000.0, 500.0])


def test_lines_from_a_noisy_scan_in_utm_lie_on_the_true_edges(tmp_path):
    built = add_cloud(tmp_path, room_scan(1_500_000) + UTM, extract_lines=True)
    recall, precision = extraction_quality(built.sample("lines", 10**6) - UTM)
    assert recall > 0.7
    assert precision > 0.8


def test_an_empty_or_lineless_cloud_leaves_the_map_as_it_was(vil, tmp_path):
    add_lines(tmp_path / "map", np.eye(3)[None, :2])
    before = (tmp_path / "map/map.json").read_text()
    np.savetxt(tmp_path / "fog.xyz", np.random.default_rng(0).normal(size=(5000, 3)))
    (tmp_path / "empty.ply").touch()
    for name, cause in (("fog.xyz", "no straight edges"), ("empty.ply", "no points")):
        assert cause in vil(
            "map", "add-cloud", tmp_path / "map", tmp_path / name, "--extract-lines", code=2
        )
    assert (tmp_path / "map/map.json").read_text() == before


def test_filtering_drops_moved_cars_and_keeps_walls_and_ground(vil, tmp_path):
    bags = [mapping_pass(tmp_path / f"pass{k}", k, length=30) for k in range(4)]
    write_euroc(tmp_path / "rig", RIG, [], [], None)
    np.savetxt(tmp_path / "lidar.txt", T_LIDAR_IMU)
    for name, chosen in (("one", bags[:1]), ("all", bags)):
        vil(
            "map",
            "filter-cloud",
            tmp_path / name,
            *chosen,
            "--lidar",
            tmp_path / "lidar.txt",
            "--calib",
            tmp_path / "rig",
        )
    one, kept = Map(tmp_path / "one"), Map(tmp_path / "all")
    before, after = (np.bincount(passes_with_a_car(m, 30, 4), minlength=3) for m in (one, kept))
    assert before[1] >= 10
    assert after[1] == 0
    assert after[2] < 0.5 * before[2]
    heights = kept.sample("cloud", 10**6)[:, 2]
    assert min((heights < 0.1).sum(), (heights > 2).sum()) > 1000
