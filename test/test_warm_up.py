"""What a run compiles or loads before its first frame."""

import os
import subprocess
import sys

import pytest

from vil_localizer import warm_up
from vil_localizer._jit import folders_of_loaded

RUN = """
import sys
from itertools import islice
from vil_localizer._jit import compiler
from vil_localizer.formats import open_recording
from vil_localizer.maps import Map
from vil_localizer.pipeline import Pipeline
recording = open_recording(sys.argv[1])
pipeline = Pipeline(recording.calibration(), Map(sys.argv[2]))
for step in pipeline.warm_up_steps():
    step()
early = set(compiler._loaded)
assert list(islice(pipeline.run(recording.events()), 40))[-1].T_map_imu is not None
assert early == set(compiler._loaded), set(compiler._loaded) - early
print(*early)
"""


@pytest.fixture
def lacks_one(tmp_path, monkeypatch):
    """A folder that new processes use, with every kernel but the solvers' `subproblem`."""
    warm_up.load_kernels()
    for folder in filter(None, folders_of_loaded()):
        for path in folder.iterdir():
            if not path.name.startswith("subproblem-") and not (tmp_path / path.name).is_symlink():
                (tmp_path / path.name).symlink_to(path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def test_a_run_loads_first_all_that_its_map_needs_and_no_other_maps_kernels(room_flight, room_map):
    command = [sys.executable, "-c", RUN, room_flight, room_map.path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    kernels = {name.partition("-")[0] for name in done.stdout.split()}
    assert "_solve" in kernels
    assert not kernels & {"pair_lines", "nearest_points"}


def test_only_a_start_that_compiles_says_so(lacks_one):
    command = [sys.executable, "-m", "vil_localizer", "compile"]
    first, second = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert first.stderr.startswith("Compiling")
    assert (first.stderr.count("\n"), second.stderr) == (1, "")
    assert second.stdout == f"The kernels are kept in {lacks_one}\n"


def test_a_helper_leaves_what_it_compiled_for_the_others(lacks_one):
    assert warm_up._helper(warm_up.Needs(), 0).wait() == os.EX_OK
    assert list(lacks_one.glob("subproblem-*"))
