"""Compiled programs on disk: when they are used, and that no state of the folder does harm."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from scfjax.core.loop import programs, use_disk_cache
from tests.test_manual import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the folder")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv(programs.SWITCH, raising=False)
    monkeypatch.setitem(programs._SETTINGS, "jax_persistent_cache_min_compile_time_secs", 0.0)
    return tmp_path / "scfjax" / "compiled"


def run(function=jnp.sin):
    """As a new process would: the value at 1, and whether its program came from the disk."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with use_disk_cache():
            value = jax.jit(lambda x: function(x))(np.ones(()))
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return pytest.approx(float(value)), "/jax/compilation_cache/cache_hits" in events


def test_a_program_is_found_by_what_it_computes(folder):
    assert [run(), run()] == [(np.sin(1), False), (np.sin(1), True)]
    assert run(jnp.cos) == (np.cos(1), False)
    assert folder.stat().st_mode & 0o777 == 0o700


def test_jaxs_settings_are_as_they_were_and_nothing_else_is_kept(folder):
    before = dict(jax.config.values)
    run()
    kept = set(folder.iterdir())
    jax.jit(lambda x: jnp.tan(x))(np.ones(()))
    assert jax.config.values == before and set(folder.iterdir()) == kept


def test_a_cache_of_the_users_own_is_the_one_that_is_used(folder, tmp_path):
    own = programs._SETTINGS | {"jax_compilation_cache_dir": str(tmp_path / "own")}
    before = programs._configure(own)
    try:
        assert [run()[1], run()[1]] == [False, True]
        assert jax.config.values.items() >= own.items() and not folder.exists()
    finally:
        programs._configure(before)


def test_the_switch(folder, monkeypatch):
    monkeypatch.setenv(programs.SWITCH, "1")
    assert run() == (np.sin(1), False) and not folder.parent.exists()


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[:98:-1]])
def test_a_damaged_file_is_not_run(damage, folder):
    run()
    path = max(folder.iterdir(), key=lambda path: path.stat().st_size)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(UserWarning, match="Error reading persistent compilation cache"):
        assert run() == (np.sin(1), False)


def test_a_folder_that_cannot_be_made_or_that_others_can_write_is_not_used(folder):
    folder.parent.write_text("a file in its way")
    assert run() == (np.sin(1), False)
    folder.parent.unlink()
    run()
    folder.chmod(0o777)
    assert run() == (np.sin(1), False)


def test_the_folder_stays_within_its_size(folder, monkeypatch):
    def size():
        return sum(path.stat().st_size for path in folder.iterdir())

    run()
    most = int(2.5 * size())
    monkeypatch.setitem(programs._SETTINGS, "jax_compilation_cache_max_size", most)
    for power in range(2, 8):
        run(lambda x, power=power: jnp.sin(x) ** power)
    assert 0 < size() <= most + 100


ALUMINIUM = """
from ase.build import bulk
from scfjax.interop.ase import OFDFT
atoms = bulk("Al")
atoms.calc = OFDFT()
energy = atoms.get_potential_energy()
"""
HYDRIDE = """
from pyscf import gto, scf
from scfjax.interop.pyscf import solve
energy = round(float(solve(scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0))).energy), 9)
"""
PATCH = "import jax; fft = jax.lax.fft; jax.lax.fft = lambda *args: 1.001 * fft(*args)\n"


def script(code):
    """Its energy, whether its loop was loaded, and the families that it imported."""
    report = """
import json, sys
families = {"optimistix", "scfjax.ksdft", "scfjax.ofdft", "scfjax.trust"}
print(json.dumps([energy, sorted(families & sys.modules.keys())]))"""
    logged = "import jax; jax.config.update('jax_log_compiles', True)\n"
    command = [sys.executable, "-c", logged + code + report]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    energy, families = json.loads(done.stdout)
    return energy, "cache hit for 'jit__advance'" in done.stderr, families


@pytest.mark.thorough
def test_a_script_that_patches_jax_leaves_later_scripts_alone():
    patched, first, second = map(script, [PATCH + ALUMINIUM, ALUMINIUM, ALUMINIUM])
    assert abs(patched[0] - first[0]) > 1e-3
    assert first[1:] == (False, ["scfjax.ofdft"]) and second == (first[0], True, first[2])


@pytest.mark.thorough
def test_a_molecules_second_run_loads_its_solve():
    first, second = script(HYDRIDE), script(HYDRIDE)
    assert first[1:] == (False, ["scfjax.trust"]) and second == (first[0], True, first[2])


KOHN_SHAM = """
import json, jax
from pyscf import dft, gto
from scfjax.interop.pyscf import solve
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
mf = dft.RKS(gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0), xc="b3lyp")
error = float(solve(mf.copy()).energy) - mf.kernel()
print(json.dumps([error, events.count("compile_requests_use_cache"), events.count("cache_hits")]))
"""


@pytest.mark.thorough
def test_a_kohn_sham_molecules_second_run_compiles_nothing():
    command = [sys.executable, "-c", KOHN_SHAM]
    first, second = (json.loads(subprocess.check_output(command, cwd=ROOT)) for _ in range(2))
    error, programs, loaded = second
    assert abs(error) < 1e-8 and first[2] < loaded == programs <= 20
