"""Kohn-Sham solves on several CPU devices, beside the same on one. Its test starts this script.

python ksdft_worker.py <check>[,<check>...]
"""

import math
import re
import sys

import ase.io
import jax
import numpy as np
import pytest
from ase.build import bulk

import scfjax
from scfjax import ksdft
from scfjax.interop.ase import KohnSham
from tests.families import aluminium
from tests.solids import small
from tests.systems import small_crystal


def rattled(symbol):
    atoms = bulk(symbol)
    atoms.rattle(0.03, seed=1)
    return atoms


def assert_alike(many, one):
    """The solves of two problems, with their bands, forces and stress."""
    found, expected = (ksdft.solve(problem, tol=1e-8) for problem in (many, one))
    np.testing.assert_allclose(found.energy, expected.energy, rtol=0, atol=1e-9)
    assert abs(found.stats["num_evals"] - expected.stats["num_evals"]) <= 1
    assert found.aux.orbitals.shape == expected.aux.orbitals.shape
    np.testing.assert_allclose(found.aux.occupations, expected.aux.occupations, atol=1e-6)
    slopes = ksdft.forces_and_stress(many, found), ksdft.forces_and_stress(one, expected)
    for ours, theirs in zip(*slopes, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)
    return found


def uneven():
    """Five k-points on two devices."""
    options = {"cutoff": 3.0, "kpoints": (3, 3, 1)}
    many, one = (small(rattled("Si"), devices=d, **options) for d in (jax.devices()[:2], None))
    assert assert_alike(many, one).aux.orbitals.shape[1] == 5


def chosen():
    """A single device that is not the default one takes all the work."""
    last = jax.devices()[-1:]
    there, here = (small(rattled("Si"), 3.0, devices=d) for d in (last, None))
    assert assert_alike(there, here).aux.orbitals.devices() == set(last)
    found, expected = (scfjax.ofdft.minimise(small_crystal(devices=d)) for d in (last, None))
    assert found.density.devices() == set(last)
    np.testing.assert_allclose(found.energy, expected.energy, rtol=1e-12)
    for solve, problem in (
        (ksdft.solve, there),
        (scfjax.ofdft.minimise, small_crystal(devices=last)),
    ):
        with pytest.raises(ValueError, match="only one of the two"):
            scfjax.study(solve, [problem], {"tol": [1e-3, 1e-4]}, devices=jax.devices()[:2])
    with pytest.raises(scfjax.MemoryLimitError, match="at 4000000000 k-points"):
        ksdft.Problem(aluminium(16), kpoints=(2000, 2000, 2000), devices=jax.devices())


def spins():
    """Two spins by five k-points on four devices, about a centre of inversion."""
    options = {"cutoff": 18.0, "kpoints": (8, 1, 1), "initial_magnetisation": 0.5, "symmetry": True}
    many, one = (small(bulk("Cu"), devices=d, **options) for d in (jax.devices(), None))
    assert many.basis.present.shape[0] == 5 and many.basis.present.shape[1] > 250
    assert many.basis.devices.devices.shape == (2, 2)
    assert_alike(many, one)


def shares():
    """No device holds the orbitals or the projectors of all k-points, and only fields cross."""
    problem = small(bulk("Si"), 7.0, kpoints=(3, 3, 3), devices=jax.devices()[:2])
    (points, waves), bands = problem.basis.present.shape, problem.num_bands
    solve = jax.jit(lambda problem: ksdft.solve(problem, throw=False).aux.orbitals)
    compiled = solve.lower(problem).compile()
    text = compiled.as_text()
    assert points == 14 and f"[1,7,{bands},{waves}]" in text
    assert not re.search(rf"\[(1,)?14,\d+,(2,)?({waves}|1000)\]", text)
    crossing = re.findall(r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute)\(", text)
    sizes = [math.prod(map(int, x.split(","))) for x in re.findall(r"\[([\d,]+)\]", str(crossing))]
    assert max(sizes) == math.prod(problem.system.shape)


def compilations():
    """The steps are compiled once for a cold start and a warm one, whatever the devices divide."""
    names = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **about: "backend_compile" in event and names.append(about["fun_name"])
    )
    for points, count, moment in ((6, 2, None), (8, 4, 0.4)):
        options = {"devices": jax.devices()[:count], "initial_magnetisation": moment}
        problem = small(bulk("Si"), 7.0, kpoints=(points, 1, 1), **options)
        jax.block_until_ready(problem.y0)  # The free atom is a solve too.
        names.clear()
        sol = ksdft.solve(problem)
        for found in (sol, jax.device_get(sol)):
            ksdft.solve(problem, y0=found.value, orbitals=found.aux.orbitals)
        assert sol.aux.orbitals.shape[-1] > 250 and not sol.aux.orbitals.is_fully_replicated
        assert names.count("jit(_advance)") == 1, (points, names)


def restarts():
    """From a checkpoint and from orbitals, on more devices than k-points and on one."""
    many, one = (
        ksdft.Problem(aluminium(12), kpoints=(3, 1, 1), devices=d)
        for d in (jax.devices()[:3], None)
    )
    whole = ksdft.solve(many)
    scfjax.save("part.npz", ksdft.solve(many, max_steps=2, throw=False))
    for problem in (many, one):
        resumed = ksdft.solve(problem, resume=scfjax.load("part.npz"))
        np.testing.assert_allclose(resumed.energy, whole.energy, rtol=0, atol=1e-9)
        assert resumed.stats["num_evals"] == whole.stats["num_evals"] > 2
        assert (
            ksdft.solve(problem, y0=whole.value, orbitals=whole.aux.orbitals).stats["num_evals"]
            == 1
        )


def derivative(transform, tolerance, symmetry=False, **settings):
    push = np.array([[0.3, 0.1, -0.2], [0.0, 0.0, 0.0]])

    def slope(devices):
        problem = small(bulk("Si"), 3.0, kpoints=(3, 3, 1), symmetry=symmetry, devices=devices)

        def solve(t):
            solid = problem.system.moved(problem.system.positions + t * push).scaled(1 + t / 10)
            return ksdft.solve(problem.with_system(solid), tol=1e-9, **settings)

        return jax.jit(transform(solve))(0.0)

    found, expected = slope(jax.devices()[:2]), slope(None)
    assert abs(expected) > 1e-3
    np.testing.assert_allclose(found, expected, rtol=tolerance)


def of_density(solve):
    return jax.grad(lambda t: solve(t).density[1, 2, 3])


def implicit():
    derivative(of_density, 1e-6)


def second():
    derivative(lambda solve: jax.jacfwd(jax.grad(lambda t: solve(t).energy)), 1e-6, symmetry=True)


def unrolled():
    derivative(of_density, 1e-4, adjoint=scfjax.Unrolled(), max_steps=20)


def calculator():
    """It adds bands, starts warm after a move, and goes through a trajectory."""
    settings = {"orbital_cutoff": 160, "kpts": (2, 2, 2), "xc": "LDA", "smearing": 1.6}
    many, one = bulk("Al"), bulk("Al")
    many.calc, one.calc = KohnSham(devices=jax.devices()[:2], **settings), KohnSham(**settings)
    for scale in (1, 0.995):
        for atoms in (many, one):
            atoms.set_cell(atoms.cell * scale, scale_atoms=True)
        np.testing.assert_allclose(many.get_stress(), one.get_stress(), atol=1e-8)
        assert many.get_potential_energy() == pytest.approx(one.get_potential_energy(), abs=2e-8)
        assert many.calc.get_number_of_iterations() == one.calc.get_number_of_iterations()
        assert many.calc.get_number_of_bands() == one.calc.get_number_of_bands() > 7
    assert many.calc.problem.basis.devices.size == 2
    ase.io.write("al.traj", many)
    again = KohnSham(**ase.io.read("al.traj").calc.parameters)
    assert again.settings["devices"] == jax.devices()[:2] and again.todict() == many.calc.todict()


def memory():
    """The limit is for each device."""
    options = {"kpoints": (12, 12, 12), "memory_limit": 2.5e8}  # 868 k-points
    with pytest.raises(scfjax.MemoryLimitError):
        small(bulk("Si"), 7.0, **options)
    small(bulk("Si"), 7.0, devices=jax.devices(), **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    for check in sys.argv[1].split(","):
        globals()[check]()
