"""Compiled programs on disk: when they are used, and that no state of the folder does harm."""

import contextlib
import functools
import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import ofdft, planewave
from scfjax.core.algebra import tree
from scfjax.core.loop import keeping_programs, program_files, program_keys, programs, solver_jit
from tests.test_manual import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the folder")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv(programs.SWITCH, raising=False)
    program_keys._patches_seen.clear()
    return tmp_path / "scfjax" / "programs"


def run(*args):
    """As a new process would: the sum of the leaves, and whether that had to be traced."""
    traces = []

    def total(x, *rest):
        traces.append(x)
        return {"sum": x.sum() + tree.total([0, eqx.filter(rest, eqx.is_array_like)]), "text": "a"}

    programs._in_memory.cache_clear()
    with keeping_programs():
        found = solver_jit(total)(*args)
    assert found["text"] == "a"
    return float(found["sum"]), bool(traces)


def test_new_numbers_take_the_kept_program_and_anything_else_does_not(folder):
    assert run(np.ones(3), 2, ofdft.WT(1.0)) == (6, True)
    assert run(np.zeros(3), 2, ofdft.WT(2.0)) == (4, False)
    assert run(np.ones(4), 2, ofdft.WT(1.0)) == (7, True)
    assert run(np.ones(3), 3, ofdft.WT(1.0)) == (7, True)
    assert run(np.ones(3, np.float32), 2, ofdft.WT(1.0)) == (6, True)
    assert run(np.ones(3), 2, ofdft.WT(1.0, 1.0)) == (7, True)
    with jax.enable_x64(False):
        assert run(np.ones(3, np.float32), 2, ofdft.WT(1.0)) == (6, True)
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.thorough
def test_clearing_jaxs_caches_frees_a_program(folder):
    traces = []
    double = solver_jit(lambda x: traces.append(x) or 2 * x)
    with keeping_programs():
        double(np.ones(3))
        for path in folder.iterdir():
            path.unlink()
        double(np.ones(3))
        assert len(traces) == 1
        jax.clear_caches()
        double(np.ones(3))
    assert len(traces) == 2


SINE = """
import logging, jax.numpy as jnp
from scfjax.core.loop import keeping_programs, solver_jit
logging.basicConfig(level="INFO")
with keeping_programs():
    solver_jit(lambda x: jnp.sin(x))(jnp.ones(3))
"""


@pytest.mark.thorough
def test_a_program_is_of_the_source_as_it_was_imported(tmp_path):
    def log():
        command = [sys.executable, "-c", SINE]
        return subprocess.check_output(command, cwd=copy.parent, stderr=subprocess.STDOUT).decode()

    copy = shutil.copytree(ROOT / "scfjax", tmp_path / "copy" / "scfjax")
    assert "is compiled and kept" in log()
    (copy / ".#plot.py").symlink_to("nowhere")  # an editor's lock
    assert "is loaded" in log()
    (copy / "plot.py").write_text("# edited")
    assert "is compiled and kept" in log()
    os.utime(copy / "plot.py", (time.time() + 600,) * 2)
    assert "plot.py is newer than its import" in log()


class Own(ofdft.AbstractTerm):
    def energy(self, density, prepared):
        return 0.0


@pytest.mark.parametrize("own", [Own(), run, lambda: 0, ofdft.Functional(xc=Own())])
def test_a_users_own_code_is_never_kept(own, folder):
    run(np.ones(3), eqx.filter(own, eqx.is_array, inverse=True))
    assert not list(folder.glob("*"))


def test_nor_is_a_program_that_calls_python(folder):
    with keeping_programs():
        assert solver_jit(lambda x: jax.pure_callback(np.negative, x, x))(jnp.ones(())) == -1
    assert not list(folder.glob("*"))


def test_but_one_that_only_has_callback_in_a_name_is(folder):
    with keeping_programs():
        solver_jit(jax.named_call(jnp.sin, name="callback"))(jnp.ones(()))
    assert len(list(folder.glob("*"))) == 1


@pytest.mark.parametrize(
    "patch",
    [
        (ofdft.TFvW, "pauli", functools.wraps(ofdft.TFvW.pauli)(lambda *_: 0.0)),
        (ofdft.Problem, "mean_density", property(lambda _: 1.0)),
        (ofdft.sphere, "normalise", mock.Mock()),
        (ofdft.sphere, "normalise", functools.partial(jnp.multiply, 2)),
        (ofdft.TFvW, "pauli", ofdft.VW.pauli),
        (ofdft.TFvW, "energy", ofdft.AbstractTerm.energy),  # in place of an inherited one
        (planewave.xc, "_EXCHANGE", 1.0),
    ],
)
def test_a_patched_scfjax_neither_reads_nor_writes(patch, folder, caplog):
    caplog.set_level("INFO", "scfjax")
    run(np.ones(3))
    with mock.patch.object(*patch):
        assert run(np.ones(3)) == (3, True)
    assert run(np.ones(4)) == (4, True)
    assert len(list(folder.glob("*"))) == 1
    assert f"{patch[1]} has been patched" in caplog.text


def test_with_jit_disabled_nothing_is_compiled_or_loaded():
    run(np.ones(3))
    with jax.disable_jit():
        assert run(np.ones(3)) == (3, True)


def test_every_module_of_scfjax_counts_as_unpatched():
    for module in pkgutil.walk_packages(scfjax.__path__, "scfjax."):
        with contextlib.suppress(ModuleNotFoundError):  # an extra
            importlib.import_module(module.name)
    assert program_keys.departure_from_source() is None


def test_the_switch(folder, monkeypatch):
    monkeypatch.setenv(programs.SWITCH, "1")
    assert run(np.ones(3)) == (3, True) and not folder.parent.exists()


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[:98:-1]])
def test_a_damaged_file_is_replaced(damage, folder, caplog):
    caplog.set_level("INFO", "scfjax")
    run(np.ones(3))
    [path] = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [run(np.ones(3)) for _ in range(2)] == [(3, True), (3, False)]
    assert "is damaged" in caplog.text


def test_a_folder_that_cannot_be_made_or_that_others_can_write_is_not_used(folder):
    folder.parent.write_text("a file in its way")
    assert run(np.ones(3)) == (3, True)
    folder.parent.unlink()
    run(np.ones(3))
    folder.chmod(0o777)
    assert run(np.ones(3)) == (3, True)


def test_the_file_that_was_used_longest_ago_goes_first(folder, monkeypatch):
    monkeypatch.setattr(program_files, "MOST_BYTES", 2500)
    for age, key in enumerate("ab"):
        program_files.write(key, bytes(1000))
        os.utime(folder / key, (age, age))
    assert program_files.read("a") == bytes(1000)
    program_files.write("c", bytes(1000))
    assert sorted(path.name for path in folder.iterdir()) == ["a", "c"]


def test_a_reader_sees_a_whole_file_while_others_write_it(folder):
    def write_and_read(i):
        program_files.write("key", bytes([i]) * 10**6)
        return program_files.read("key")

    with ThreadPoolExecutor(4) as pool:
        assert all(found == found[:1] * 10**6 for found in pool.map(write_and_read, range(40)))
    assert len(list(folder.iterdir())) == 1


SCRIPTS = {
    "ofdft": """
from ase.build import bulk
from scfjax.interop.ase import OFDFT
atoms = bulk("Al")
atoms.calc = OFDFT()
print(atoms.get_potential_energy(), atoms.get_forces().shape, atoms.calc.solution.message)
""",
    "trust": """
from pyscf import gto, scf
from scfjax.interop.pyscf import solve
sol = solve(scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0)))
print(round(float(sol.energy), 9), sol.stable, sol.message)
""",
}


@pytest.mark.thorough
@pytest.mark.parametrize("family", SCRIPTS)
def test_a_scripts_second_run_traces_no_solve_and_imports_no_other_family(family):
    unused = {"chex", "optimistix", "scfjax.ksdft", "scfjax.ofdft", "scfjax.trust"}
    code = f"{SCRIPTS[family]}import sys; print(*sorted({unused} & sys.modules.keys()))"
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).splitlines()
        for _ in range(2)
    )
    assert second[0] == first[0] and "Converged" in first[0]
    assert (first[1], second[1]) == (f"chex scfjax.{family}", f"scfjax.{family}")  # chex traces
