import errno
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import python

from ssa._engine.kernels import cache

SELECT = """
import ssa
problem = ssa.Problem(
    dynamics=lambda x, u, w: x + u + w, noise=ssa.Gaussian(0, 0), controller=lambda x: {law},
    stage_cost=lambda x, u: x[0], horizon=1, epsilon=0.5,
)
load, kernels = ssa._engine.kernels.cache.load, []
ssa._engine.kernels.cache.load = lambda source: kernels.append(load(source)) or kernels[-1]
cost = ssa.ParticleSelector(problem, engine="compiled").select(ssa.Particles([3]), rng=0).cost
print(round(cost, 9), "compiled" if kernels[0].stats.cache_misses else "loaded")
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SSA_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def select(law="2 * x"):
    return python(SELECT.format(law=law))


def load(number=7):
    """Whether a kernel that adds this number came from the cache. It must work either way."""
    kernel = cache.load(f"SIGNATURE = '(f8,)'\ndef kernel(x):\n    return x + {number}\n")
    assert kernel(1.0) == 1 + number
    return bool(kernel.stats.cache_hits)


@pytest.mark.slow
def test_new_processes_share_a_kernel_until_the_model_is_edited(folder):
    with ThreadPoolExecutor(2) as pool:
        assert [answer[:4] for answer in pool.map(select, ["2 * x"] * 2)] == ["12.0"] * 2
    select()  # those two may have spoilt each other's seal
    assert (select(), select("3 * x")) == ("12.0 loaded", "15.0 loaded")
    assert select("3 + x") == "12.0 compiled"


def flip(path):
    stored = bytearray(path.read_bytes())
    stored[len(stored) // 2] ^= 1
    path.write_bytes(stored)


@pytest.mark.parametrize("file", ["*.nbc", "*.nbi", "seal", "kernel.py"])
@pytest.mark.parametrize("damage", [flip, Path.unlink, lambda path: path.write_bytes(b"")])
def test_damage_costs_one_compile_at_most(folder, file, damage):
    assert (load(), load()) == (False, True)
    (path,) = folder.rglob(file)
    damage(path)
    assert not load() or file == "kernel.py"  # which is there only for numba to see
    assert load()


def test_another_kernels_files_are_not_run(folder):
    load(1), load(2)
    one, other = folder.rglob("*.nbc")
    swapped = other.read_bytes(), one.read_bytes()
    one.write_bytes(swapped[0]), other.write_bytes(swapped[1])
    assert (load(1), load(2)) == (False, False)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
@pytest.mark.parametrize("call", ["os.mkdir", "os.replace", "os.utime", "pathlib.Path.write_bytes"])
def test_a_full_or_read_only_disk(folder, monkeypatch, code, call):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(call, fail)
    assert not load()


def test_an_entry_that_numba_cannot_write_to(folder, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    load()
    monkeypatch.setattr("tempfile.TemporaryFile", fail)  # how numba tries each of its folders
    assert not load()


def test_a_file_in_place_of_the_folder(folder):
    folder.write_text("mine")
    assert (load(), folder.read_text()) == (False, "mine")


def test_the_least_used_entries_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_ENTRIES", 2)
    load(1), load(2)
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    (folder / "notes").mkdir()
    load(1), load(3)
    assert (load(1), load(3), load(2)) == (True, True, False)
    assert (folder / "notes").exists()


def test_it_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("SSA_CACHE", "0")
    monkeypatch.chdir(tmp_path)
    assert (load(), load()) == (False, False) and not list(tmp_path.iterdir())


def test_only_a_compile_says_so(folder, capsys, watch):
    watch()
    load()
    assert "compiling the model" in capsys.readouterr().err
    load()
    assert capsys.readouterr().err == ""
