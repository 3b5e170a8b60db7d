"""How compiled code is kept and loaded, seen from new processes."""

import os
import subprocess
import sys

ALL_STAGES = """
import sys
from vil_localizer.features import FeatureExtractor
from vil_localizer.fusion import Fuser
from vil_localizer.matching import MapServer
from vil_localizer.solvers import PoseSolver
for stage in (FeatureExtractor, Fuser, MapServer, PoseSolver):
    stage.warm_up()
print(*sys.modules)
"""
KERNELS = """
import numpy as np
from vil_localizer._jit import kernel

@kernel
def doubled(values):
    return 2 * values

@kernel
def solved(values):
    return np.linalg.solve(np.eye(2), doubled(values))
"""


def python(script, folder=None, **variables):
    environment = os.environ | {key: str(value) for key, value in variables.items()}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_loading_every_kernel_imports_neither_the_compiler_nor_scipys_solvers():
    python(ALL_STAGES)  # fills the cache
    modules = set(python(ALL_STAGES).stdout.split())
    assert "vil_localizer.solvers.consensus.robust" in modules
    assert not modules & {"numba.np.arraymath", "scipy.linalg", "scipy.special", "scipy.spatial"}


def test_a_new_kernel_compiles_after_a_kept_one_was_loaded(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    script = "from kernels import *; doubled(np.ones(2)); print(len(doubled.stats.cache_hits))"
    assert python(script, tmp_path, NUMBA_CACHE_DIR=tmp_path).stdout.split() == ["0"]
    script += "; print(*solved(np.ones(2)))"
    assert python(script, tmp_path, NUMBA_CACHE_DIR=tmp_path).stdout.split() == ["1", "2.0", "2.0"]


def test_with_nowhere_to_keep_compiled_code_it_runs_and_says_so(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    blocked = tmp_path / "file"
    blocked.touch()  # no folder can be made under a file, even by root
    script = "from kernels import *; print(*doubled(np.ones(2)))"
    done = python(script, tmp_path, NUMBA_CACHE_DIR=blocked)
    assert done.stdout.split() == ["2.0", "2.0"]
    assert "set NUMBA_CACHE_DIR" in done.stderr
