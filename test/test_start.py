"""How compiled code is kept and loaded, seen from new processes."""

import inspect
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from vil_localizer._jit import light_kernel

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
from vil_localizer._jit import kernel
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
        script = "from shop.outer import *; print(total(Pair(3, 5)), len(total.stats.cache_hits))"
        return python(script, tmp_path / checkout, NUMBA_CACHE_DIR=tmp_path / "kept").stdout.strip()

    assert result_and_hits("first") == "6 0"
    assert result_and_hits("elsewhere", "return 1", "return 2") == "6 1"
    assert result_and_hits("callee", "GAIN * x", "GAIN + x") == "5 0"
    assert result_and_hits("constant", "GAIN = 2", "GAIN = 3") == "9 0"
    assert result_and_hits("attribute", "OFFSET = 0", "OFFSET = 1") == "7 0"
    assert result_and_hits("fields", "a: int; b: int", "b: int; a: int") == "10 0"


def test_numba_still_has_each_private_name_that_the_cache_relies_on():
    def arguments(function):
        return list(inspect.signature(function).parameters)

    plain = numba.njit(lambda: 1)
    assert type(plain._cache) is NullCache
    assert arguments(NullCache.load_overload) == ["self", "sig", "target_context"]
    assert arguments(NullCache.save_overload) == ["self", "sig", "cres"]
    assert arguments(IndexDataCacheFile) == ["cache_path", "filename_base", "source_stamp"]
    assert arguments(rtsys.initialize) == ["ctx"]
    assert plain() == 1
    result = plain.overloads[()]
    assert result.library.has_dynamic_globals is False
    assert result.codegen.magic_tuple() == plain.targetctx.codegen().magic_tuple()
    assert len(arguments(CompileResult._rebuild)) == 1 + len(result._reduce())


def test_a_light_kernel_is_compiled_without_the_allocator():
    with pytest.raises(Exception, match="NRT"):
        light_kernel(lambda: np.zeros(3))()
