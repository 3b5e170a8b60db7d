import numpy as np

from vil_localizer.matching.cloud.occlusion import Surfels, unhidden_parts


def test_a_wall_hides_what_is_behind_it_but_not_its_own_edge():
    x, y = np.mgrid[0:2:0.05, -2:2:0.05].reshape(2, -1)
    wall = Surfels(np.column_stack([x, y, 0 * x + 2]), np.tile([0, 0, 1.0], (len(x), 1)), 0.05)
    behind, half_behind = [[1, -1, 4], [1, 1, 4]], [[-2, 0, 4], [2, 0, 4]]
    on_it, its_edge = [[0.5, -0.5, 2], [0.5, 0.5, 2]], [[0, -0.5, 2], [0, 0.5, 2]]
    lines = np.array([behind, half_behind, on_it, its_edge], float)
    rows, parts = unhidden_parts(lines, [wall], np.eye(4), np.array([[-0.8, -0.5], [0.8, 0.5]]))
    assert rows.tolist() == [1, 2, 3]
    np.testing.assert_allclose(parts[0], [[-2, 0, 4], [0, 0, 4]], atol=0.26)
    np.testing.assert_allclose(parts[1:], lines[2:])
