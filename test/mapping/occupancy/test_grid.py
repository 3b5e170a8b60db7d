import cv2
import numpy as np
import pytest
import yaml
from scipy.spatial import cKDTree

from vil_localizer.formats import read_cloud
from vil_localizer.maps import CLOUD, Cloud, write_layers

OFFSET = np.array([691_050.0, 5_334_075.0, 512.0])


class ServedGrid:
    """The files, read by the rules of Nav2's map_server: 100, 0 or -1 for a place."""

    def __init__(self, path):
        self.about = yaml.safe_load(path.read_text())
        shades = cv2.imread(str(path.parent / self.about["image"]), cv2.IMREAD_UNCHANGED)[::-1]
        assert (self.about["mode"], self.about["negate"], self.about["origin"][2]) == (
            "trinary",
            0,
            0,
        )
        share = 1 - shades / 255
        states = [share > self.about["occupied_thresh"], share < self.about["free_thresh"]]
        self.cells = np.select(states, [100, 0], -1)

    def at(self, places):
        index = (np.asarray(places) - self.about["origin"][:2]) // self.about["resolution"]
        return self.cells[index[..., 1].astype(int), index[..., 0].astype(int)]

    def places(self, state):
        centres = np.argwhere(self.cells == state)[:, ::-1] + 0.5
        return self.about["origin"][:2] + centres * self.about["resolution"]


def sheet(low, high):
    sides = [np.arange(a, b + 1e-6, 0.04) for a, b in zip(low, high, strict=True)]
    points = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 3)
    return points, np.tile(np.equal(low, high), (len(points), 1))


@pytest.fixture(scope="module")
def hall(tmp_path_factory):
    """A floor that climbs 5%, a pit, a wall, a table, a doormat, a ceiling and a stray point."""
    sheets = [
        sheet([0, 0, 0], [8, 3, 0]),
        sheet([8.04, 0, -1], [9, 3, -1]),
        sheet([0, 3.01, 0], [8, 3.01, 2.5]),
        sheet([1, 0.4, 0.7], [2, 1, 0.7]),
        sheet([5, 0.4, 0.04], [6, 1, 0.04]),
        sheet([0, 0, 2.5], [8, 3, 2.5]),
        sheet([4, 2, 1], [4, 2, 1]),
    ]
    points, normals = (np.concatenate(column).astype(float) for column in zip(*sheets, strict=True))
    points[:, 2] += 0.05 * points[:, 0]
    path = tmp_path_factory.mktemp("hall")
    write_layers(path, {CLOUD: Cloud(points + OFFSET, normals, 0 * points[:, 0], 0.04).layer()})
    return path


@pytest.mark.parametrize("resolution", [0.02, 0.05, 0.2])
def test_a_clouds_cells_are_served_where_they_belong(vil, hall, tmp_path, resolution):
    vil("map", "export", hall, "-o", tmp_path / "grid.yaml", "--resolution", resolution)
    grid = ServedGrid(tmp_path / "grid.yaml")
    places = [(1.5, 0.7), (0.5, 2), (7.5, 2), (5.5, 0.7), (4, 2), (8.7, 1), (4, 3.4)]
    assert grid.at(OFFSET[:2] + places).tolist() == [100, 0, 0, 0, 0, -1, -1]
    wall = np.column_stack([np.arange(0.05, 7.95, 0.01), np.full(790, 3.01)])
    assert (grid.at(OFFSET[:2] + wall) == 100).all()


def test_a_low_robot_drives_under_the_table(vil, hall, tmp_path):
    vil("map", "export", hall, "-o", tmp_path / "grid.pgm", "--max-height", 0.5)
    assert ServedGrid(tmp_path / "grid.yaml").at(OFFSET[:2] + np.array([1.5, 0.7])) == 0


def test_a_grid_that_cannot_be_made_says_why(vil, hall, tmp_path):
    command = "map", "export", hall, "-o", tmp_path / "grid.yaml"
    assert "check --floor" in vil(*command, "--floor", 0, code=2)
    assert "coarser --resolution" in vil(*command, "--resolution", 1e-4, code=2)
    assert "must be positive" in vil(*command, "--resolution", 0, code=2)
    assert "heights" in vil(*command, "--min-height", 2, code=2)
    assert not list(tmp_path.iterdir())


def test_a_stereo_maps_grid_agrees_with_the_rooms_laser_scan(vil, room_map, data, tmp_path):
    assert "z = 0.0" in vil("map", "export", room_map.path, "-o", tmp_path / "g.yaml").replace(
        "-0", "0"
    )
    grid, scan = ServedGrid(tmp_path / "g.yaml"), read_cloud(data / "euroc/V1_cloud.ply")
    obstacles = cKDTree(scan[(scan[:, 2] > 0.1) & (scan[:, 2] < 1.5), :2])
    assert len(grid.places(0)) * 0.05**2 > 30
    assert (obstacles.query(grid.places(100))[0] < 0.15).mean() > 0.9
    assert (obstacles.query(grid.places(0))[0] > 0.025).mean() > 0.9
