"""How compiled code is kept and loaded, seen from new processes."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from vil_localizer._jit import light_kernel, store

ALL_STAGES = """
import sys
from vil_localizer.warm_up import load_kernels
load_kernels()
print(*sys.modules)
"""
KERNELS = """
import numpy as np
from vil_localizer._jit import compiled_here, kernel

@kernel
def doubled(values):
    for i in range(len(values)):
        values[i] *= 2
    return values

@kernel
def quadrupled(values):
    return doubled(doubled(values))
"""
DOUBLE = "from kernels import *; print(*doubled(np.ones(1)), len(compiled_here))"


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


@pytest.fixture
def doubles(tmp_path):
    """Runs a kernel in a new process. Gives the result, and how many kernels it compiled."""
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "file").touch()  # no folder can be made under a file, even by root

    def run(script=DOUBLE, **variables):
        return python(script, tmp_path, **{"NUMBA_CACHE_DIR": tmp_path / "kept", **variables})

    return run


def test_a_new_kernel_compiles_after_a_kept_one_was_loaded(doubles):
    assert doubles().stdout == "2.0 1\n"
    assert doubles(DOUBLE + "; print(*quadrupled(np.ones(1)))").stdout == "2.0 0\n4.0\n"


def test_with_nowhere_to_keep_compiled_code_it_runs_and_says_so(doubles, tmp_path):
    done = doubles(NUMBA_CACHE_DIR=tmp_path / "file")
    assert done.stdout == "2.0 1\n"
    assert "set NUMBA_CACHE_DIR" in done.stderr


def test_code_is_kept_without_a_writable_home_but_never_where_others_can_write(doubles, tmp_path):
    homeless = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": tmp_path / "file", "TMPDIR": tmp_path}
    assert [doubles(**homeless).stdout for _ in range(2)] == ["2.0 1\n", "2.0 0\n"]
    (tmp_path / f"vil_localizer-{os.getuid()}").chmod(0o777)
    done = doubles(**homeless)
    assert done.stdout == "2.0 1\n"
    assert "set NUMBA_CACHE_DIR" in done.stderr


def test_a_truncated_file_is_compiled_again_and_replaced(doubles, tmp_path):
    doubles()
    for path in (tmp_path / "kept").iterdir():
        os.truncate(path, path.stat().st_size // 2)
    assert [doubles().stdout for _ in range(2)] == ["2.0 1\n", "2.0 0\n"]


def test_a_file_with_a_hole_counts_as_missing(doubles, tmp_path):
    doubles()
    for path in (tmp_path / "kept").iterdir():
        code = store.read(path.parent, path.name).code
        path.write_bytes(path.read_bytes().replace(code, code[:-500] + bytes(500)))
        assert store.read(path.parent, path.name) is None


def test_of_two_processes_that_start_together_one_compiles(doubles):
    with ThreadPoolExecutor() as pool:
        printed = sorted(pool.map(lambda _: doubles().stdout, range(2)))
    assert printed == ["2.0 0\n", "2.0 1\n"]


PACKAGE = {
    "shop/__init__.py": "",
    "shop/parts/__init__.py": "from .inner import Pair, scaled",
    "shop/parts/settings.py": "GAIN = 2\nOFFSET = 0",
    "shop/parts/inner.py": """
from typing import NamedTuple
from vil_localizer._jit import light_kernel
from . import settings
from .settings import GAIN

class Pair(NamedTuple):
    a: int; b: int

@light_kernel
def scaled(x):
    return GAIN * x + settings.OFFSET

def unrelated():
    return 1
""",
    "shop/outer.py": """
from vil_localizer._jit import compiled_here, kernel
from .parts import Pair, scaled

@kernel
def total(pair):
    return scaled(pair.a)
""",
}


def test_code_is_compiled_anew_exactly_when_something_that_it_reaches_changed(tmp_path):
    def result_and_hits(checkout, old="", new=""):
        for name, text in PACKAGE.items():
            (path := tmp_path / checkout / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text.replace(old, new))
        script = "from shop.outer import *; print(total(Pair(3, 5)), 1 - len(compiled_here))"
        return python(script, tmp_path / checkout, NUMBA_CACHE_DIR=tmp_path / "kept").stdout.strip()

    assert result_and_hits("first") == "6 0"
    assert result_and_hits("elsewhere", "return 1", "return 2") == "6 1"
    assert result_and_hits("callee", "GAIN * x", "GAIN + x") == "5 0"
    assert result_and_hits("constant", "GAIN = 2", "GAIN = 3") == "9 0"
    assert result_and_hits("attribute", "OFFSET = 0", "OFFSET = 1") == "7 0"
    assert result_and_hits("fields", "a: int; b: int", "b: int; a: int") == "10 0"


def test_a_light_kernel_is_compiled_without_the_allocator():
    with pytest.raises(Exception, match="NRT"):
        light_kernel(lambda: np.zeros(3))()


BORROWERS = """
import sys
from typing import NamedTuple
import numpy as np
from vil_localizer._jit import kernel

class Pair(NamedTuple):
    a: np.ndarray
    b: np.ndarray

@kernel
def longer(pair, fresh):
    chosen, other = pair
    if fresh:
        chosen = np.ones((2, 3))
    for _ in other[0]:
        chosen = chosen[0:]
    return chosen[1], pair.b[0, 1:], pair.b[0][np.zeros(1, np.int64)]

@kernel
def from_own(fresh):
    return longer(Pair(np.ones((2, 3)), np.ones((2, 3))), fresh)

pair = Pair(np.ones((2, 3)), np.ones((2, 3)))
before = [sys.getrefcount(each) for each in pair]
kept = [longer(pair, False), longer(pair, True), from_own(False), from_own(True)]
from numba.core.runtime import rtsys
alive = lambda: rtsys.get_allocation_stats().mi_alloc - rtsys.get_allocation_stats().mi_free
print(alive(), sum(part.sum() for parts in kept for part in parts))
del kept
print(alive(), before == [sys.getrefcount(each) for each in pair])
"""


def test_a_returned_part_of_an_argument_keeps_it_alive_and_nothing_leaks(tmp_path):
    done = python(BORROWERS, tmp_path, NUMBA_CACHE_DIR=tmp_path, NUMBA_NRT_STATS=1)
    assert done.stdout.split() == ["12", "24.0", "0", "True"]


def test_numba_compiles_other_peoples_functions_as_ever(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    script = """import gc, numba
from kernels import *
doubled(np.ones(2))
print(*numba.njit(lambda n: doubled(np.ones(n)) + 1)(2), gc.isenabled())"""
    assert python(script, tmp_path, NUMBA_CACHE_DIR=tmp_path).stdout.split() == [
        "3.0",
        "3.0",
        "True",
    ]


def _shuffle(table, i, j):
    table[i, -1, j] = table[-2, 0, np.uint64(1)] + table[0, j, np.int32(i)]
    table[1][j, 0] += 300 * table[0, 0][-1]
    table[np.uint8(1), 2, 3] = i


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_elements_are_addressed_as_numpy_does(dtype):
    for order in "CF":
        ours, numpys = (np.arange(24, dtype=dtype).reshape(2, 3, 4).copy(order) for _ in range(2))
        for i, j in ((-1, 2), (0, -3)):
            light_kernel(_shuffle)(ours, i, j)
            _shuffle(numpys, i, j)
            assert np.array_equal(ours, numpys)
