"""How compiled code is kept and loaded, seen from new processes."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from vil_localizer._jit import ReadOnly, compiler, kernel, store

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


def test_a_file_with_a_hole_is_compiled_again(doubles, tmp_path):
    doubles()
    for path in (tmp_path / "kept").iterdir():
        content = bytearray(path.read_bytes())
        content[len(content) // 2 : len(content) // 2 + 500] = bytes(500)
        path.write_bytes(content)
    assert [doubles().stdout for _ in range(2)] == ["2.0 1\n", "2.0 0\n"]


def test_installed_code_serves_where_nothing_can_be_written(doubles, tmp_path):
    here = "from vil_localizer._jit import store; store.INSTALLED = store.Path('installed'); "
    doubles(f"{here}{DOUBLE}; import vil_localizer._jit as jit; jit.install_loaded()")
    os.utime(tmp_path / "kernels.py", (1e9, 1e9))  # as a container's image does
    nowhere = dict.fromkeys(("XDG_CACHE_HOME", "TMPDIR"), tmp_path / "file")
    done = doubles(here + DOUBLE, NUMBA_CACHE_DIR="", **nowhere)
    assert (done.stdout, done.stderr) == ("2.0 0\n", "")


def test_with_no_scratch_folder_it_still_runs(doubles):
    script = "from vil_localizer._jit import compiler; compiler._SCRATCH_PARENTS = ['file']; "
    assert doubles(script + DOUBLE).stdout == "2.0 1\n"


def test_a_process_says_once_that_it_compiles(doubles):
    both = DOUBLE + "; quadrupled(np.ones(1))"
    assert [doubles(both).stderr.count("Compiling") for _ in range(2)] == [1, 0]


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
from vil_localizer._jit import compiled_here, inline_kernel, kernel
from .parts import Pair, scaled

@inline_kernel
def step(pair):
    return scaled(pair.a)

@kernel
def total(pair):
    return step(pair)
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


def test_a_read_only_array_compiles_nothing_again():
    @kernel
    def first_sum(small: np.ndarray, mapped: ReadOnly):
        return small[0] + mapped[0]

    writable, locked = np.ones(1), np.frombuffer(np.full(1, 2.0).tobytes())
    assert first_sum(writable, writable) == 2
    loaded = len(compiler._loaded)
    assert [first_sum(writable, locked), first_sum(locked, locked)] == [3, 4]
    assert len(compiler._loaded) == loaded


def test_an_error_in_a_kernel_quotes_its_source():
    with pytest.raises(numba.TypingError, match="test_start"):
        kernel(lambda x: x.no_such_field)(1)


def test_only_numbas_public_modules_are_imported():
    sources = (path.read_text() for path in store.INSTALLED.parent.rglob("*.py"))
    used = {
        name for text in sources for name in re.findall(r"(?m)^ *(?:import|from) (numba\S*)", text)
    }
    assert used == {"numba", "numba.extending"}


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
