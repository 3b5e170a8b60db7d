"""Weights files are made here with Python's own pickler, around stand-ins for PyTorch's names."""

import io
import os
import pickle
import sys
import zipfile
from collections import OrderedDict
from types import ModuleType

import numpy as np
import pytest

from vil_localizer.errors import InputError
from vil_localizer.formats import read_torch_weights

VALUES = np.arange(24, dtype="<f4")


class FloatStorage:
    __module__ = "torch"


def _rebuild_tensor_v2(*_):
    raise AssertionError("the file was unpickled")


_rebuild_tensor_v2.__module__ = "torch._utils"


class Call:
    def __init__(self, function, *arguments):
        self._call = function, arguments

    def __reduce__(self):
        return self._call


def tensor(offset, shape, strides):
    return Call(_rebuild_tensor_v2, VALUES, offset, shape, strides, False, OrderedDict())


class Pickler(pickle.Pickler):
    def persistent_id(self, value):
        return ("storage", FloatStorage, "0", "cpu", len(VALUES)) if value is VALUES else None


@pytest.fixture
def saved(tmp_path, monkeypatch):
    for named in (FloatStorage, _rebuild_tensor_v2):
        module = ModuleType(named.__module__)
        setattr(module, named.__name__, named)
        monkeypatch.setitem(sys.modules, named.__module__, module)

    def save(content, damage=lambda index: index):
        Pickler(index := io.BytesIO(), protocol=2).dump(content)
        with zipfile.ZipFile(tmp_path / "net.pt", "w") as archive:
            archive.writestr("net/data.pkl", damage(index.getvalue()))
            archive.writestr("net/data/0", VALUES.tobytes())
        return tmp_path / "net.pt"

    return save


def test_tensors_are_views_of_their_storage(saved):
    state = OrderedDict(whole=tensor(0, (4, 6), (6, 1)), turned=tensor(2, (3, 4), (1, 6)))
    state._metadata = {"": {"version": 1}}
    found = read_torch_weights(saved(state))
    assert list(found) == ["whole", "turned"]
    np.testing.assert_array_equal(found["whole"], VALUES.reshape(4, 6))
    np.testing.assert_array_equal(found["turned"], VALUES.reshape(4, 6)[:, 2:5].T)


def test_a_file_that_would_run_code_is_refused_and_runs_none(saved, tmp_path):
    marker = tmp_path / "made_by_the_file"
    call = Call(os.mkdir, str(marker))
    with pytest.raises(InputError, match=r"more than plain weights.*mkdir"):
        read_torch_weights(saved({"weight": tensor(0, (24,), (1,)), "extra": call}))
    assert not marker.exists()
    pickle.loads(pickle.dumps(call))  # what an ordinary reader would have done
    assert marker.exists()


@pytest.mark.parametrize("view", [(1, (24,), (1,)), (0, (5, 5), (5, 1)), (-1, (2,), (1,))])
def test_a_tensor_cannot_reach_outside_its_storage(saved, view):
    with pytest.raises(InputError, match="not a whole"):
        read_torch_weights(saved({"weight": tensor(*view)}))


def test_a_damaged_index_gives_an_error_or_tensors_but_never_a_crash(saved):
    rng, refused = np.random.default_rng(0), 0

    def damage(index):
        damaged = bytearray(index)
        damaged[rng.integers(len(index))] = rng.integers(256)
        return damaged

    for _ in range(300):
        try:
            read_torch_weights(saved(OrderedDict(weight=tensor(0, (4, 6), (6, 1))), damage))
        except InputError:
            refused += 1
    assert refused > 150


def test_a_cut_download_a_web_page_and_a_missing_file_are_named(saved, tmp_path):
    file = saved({"weight": tensor(0, (24,), (1,))})
    for content in (file.read_bytes()[:-30], b"<!DOCTYPE html>", b""):
        file.write_bytes(content)
        with pytest.raises(InputError, match=r"net\.pt: is not a whole PyTorch weights file"):
            read_torch_weights(file)
    with pytest.raises(InputError, match=r"gone\.pt: cannot be read"):
        read_torch_weights(tmp_path / "gone.pt")
