import errno
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import python, scalar

import ssa
from ssa._engine.kernels import disk, machine_code

SELECT = """
import sys, ssa
problem = ssa.Problem(
    dynamics=lambda x, u, w: x + u + w, noise=ssa.Gaussian(0, 0), controller=lambda x: {law},
    stage_cost=lambda x, u: x[0], horizon=1, epsilon=0.5,
)
cost = ssa.ParticleSelector(problem, engine="compiled").select(ssa.Particles([3]), rng=0).cost
print(round(cost, 9), "compiled" if "numba" in sys.modules else "loaded")
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SSA_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def select(law="2 * x"):
    return python(SELECT.format(law=law))


@pytest.mark.slow
def test_new_processes_share_an_entry_and_survive_its_damage(folder):
    with ThreadPoolExecutor(2) as pool:
        assert [answer[:4] for answer in pool.map(select, ["2 * x"] * 2)] == ["12.0"] * 2
    entry, *others = folder.iterdir()
    assert len(others) == 2  # the model, the loops around it, and the normal numbers
    assert (select(), select("3 * x")) == ("12.0 loaded", "15.0 loaded")
    stored = bytearray(entry.read_bytes())
    stored[len(stored) // 2] ^= 1
    entry.write_bytes(stored)
    assert (select(), select()) == ("12.0 compiled", "12.0 loaded")
    assert select("3 + x") == "12.0 compiled"


def test_the_key_holds_the_versions_and_the_processor(monkeypatch):
    def key():
        return machine_code._toolchain.__wrapped__()

    keys = [key()]
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    keys.append(key())
    monkeypatch.setattr(machine_code, "version", lambda package: "0")
    assert len({*keys, key()}) == 3


@pytest.mark.parametrize("length", [0, 10, 33])
def test_a_cut_entry_is_a_miss(folder, length):
    disk.write("key", b"code")
    assert disk.read("key") == b"code"
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:length])
    assert disk.read("key") is None


def test_an_entry_under_another_name_is_a_miss(folder):
    disk.write("one", b"code")
    disk._path("one").rename(disk._path("other"))
    assert disk.read("other") is None


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_a_full_or_read_only_disk(folder, monkeypatch, code):
    def fail(path, *_):
        if code == errno.ENOSPC:
            path.write_text("half")
        raise OSError(code, os.strerror(code))

    disk.write("old", b"code")
    monkeypatch.setattr(Path, "write_bytes", fail)
    monkeypatch.setattr(
        os, "utime", lambda path: fail(folder / "none") if code != errno.ENOSPC else None
    )
    disk.write("new", b"code")
    assert (disk.read("old"), disk.read("new")) == (b"code", None)
    assert len(list(folder.iterdir())) == 1


def test_a_file_in_place_of_the_folder(folder):
    folder.write_text("mine")
    disk.write("key", b"code")
    assert (disk.read("key"), folder.read_text()) == (None, "mine")


def test_the_least_used_entries_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(disk, "MAX_BYTES", 2500)
    for age, key in enumerate("ab"):
        disk.write(key, bytes(1000))
        os.utime(disk._path(key), (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    disk.read("a")
    disk.write("c", bytes(1000))
    assert [key for key in "abc" if disk.read(key)] == ["a", "c"]
    assert (folder / "notes.txt").exists()


def test_it_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("SSA_CACHE", "0")
    monkeypatch.chdir(tmp_path)
    disk.write("key", b"code")
    assert disk.read("key") is None and not list(tmp_path.iterdir())


def test_a_long_compile_says_so(monkeypatch, capsys, watch):
    monkeypatch.setenv("SSA_CACHE", "0")
    watch()
    problem = scalar(controller=lambda x: x * x * x - x * x)
    ssa.ParticleSelector(problem, engine="compiled").prepare(ssa.Particles([0]))
    assert "compiling the model" in capsys.readouterr().err
