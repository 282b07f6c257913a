import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS

import scfjax
from scfjax import ofdft
from scfjax.interop.ase import OFDFT, system
from scfjax.planewave import BOHR, HARTREE

GRID = (12, 12, 12)
ATOMS = bulk("Al", a=4.0, cubic=True)
ATOMS.rattle(0.08, seed=1)
RATTLED = system(ATOMS, grid=GRID)


def relax(solid=RATTLED, **options):
    return ofdft.relax(solid, ofdft.WT(), **{"tol": 1e-6} | options)


@pytest.mark.thorough
def test_it_ends_where_ase_does_in_fewer_moves():
    found = relax(fixed=[0, 1], cell=True)
    atoms = ATOMS.copy()
    atoms.calc = OFDFT(kinetic=ofdft.WT(), grid=GRID, tol=1e-8)
    atoms.set_constraint(FixAtoms([0, 1]))
    optimiser = BFGS(FrechetCellFilter(atoms), logfile=None)
    assert optimiser.run(fmax=1e-6 * HARTREE / BOHR, steps=100)
    assert float(found.energy) * HARTREE == pytest.approx(atoms.get_potential_energy(), abs=1e-7)
    metric = found.cell @ found.cell.T * BOHR**2
    np.testing.assert_allclose(metric, atoms.cell @ atoms.cell.T, atol=2e-3)
    fractional = found.value @ np.linalg.inv(found.cell)
    np.testing.assert_allclose(fractional, atoms.get_scaled_positions(wrap=False), atol=1e-4)
    assert abs(found.forces[0]).max() > 1e-3 and found.stats["num_moves"] < optimiser.nsteps / 1.5

    # The same program: other constraints, and a start from the answer.
    held = relax(fixed=np.arange(4) < 4, cell=[False, False, True])
    np.testing.assert_array_equal(held.cell[:2], RATTLED.cell[:2])
    assert abs(held.stress[2, 2]) < 1e-7 < abs(held.stress[0, 0])
    assert relax(found.system, fixed=[0, 1], cell=True).stats["num_moves"] == 0


@pytest.mark.slow
def test_a_relaxation_resumes_and_starts_warm(tmp_path):
    whole, cut = relax(), relax(max_steps=3, throw=False)
    assert cut.result == scfjax.RESULTS.max_steps_reached
    scfjax.save(tmp_path / "cut.npz", cut)
    rest = relax(resume=scfjax.load(tmp_path / "cut.npz"))
    np.testing.assert_allclose(rest.value, whole.value, atol=1e-9)
    assert rest.stats["num_evals"] == whole.stats["num_evals"]
    for solid, functional, fixed in [
        (RATTLED.scaled(1.01), ofdft.WT(), None),
        (RATTLED, ofdft.WT(), [0]),
        (RATTLED, ofdft.WT(reference_density=0.035), None),
    ]:
        with pytest.raises(scfjax.CheckpointError, match="another problem"):
            ofdft.relax(solid, functional, fixed=fixed, resume=cut)
    assert relax(tol=1e-14, throw=False).result == scfjax.RESULTS.precision_limit
    first = relax(fixed=[0, 1])
    warm, cold = (relax(RATTLED.scaled(1.01), fixed=[0, 1], warm_start=x) for x in (first, None))
    np.testing.assert_allclose(warm.value, cold.value, atol=1e-4)
    assert warm.stats["num_moves"] < cold.stats["num_moves"]


@pytest.mark.slow
def test_a_stack_relaxes_each_member_as_alone():
    dimer = bulk("Al", a=4.0, orthorhombic=True)
    dimer.rattle(0.05, seed=2)
    members = [RATTLED, system(dimer, grid=GRID)]
    found = eqx.filter_vmap(lambda x: relax(x, cell=True, pressure=1e-4))(scfjax.stack(members))
    for i, member in enumerate(members):
        alone = relax(member, cell=True, pressure=1e-4)
        assert float(found.enthalpy[i]) == pytest.approx(float(alone.enthalpy), abs=1e-9)
        np.testing.assert_allclose(found.stress[i], -1e-4 * np.eye(3), atol=1e-7)


@pytest.mark.slow
def test_float32_reaches_its_default_tolerance():
    single = RATTLED.with_geometry(*(np.float32(x) for x in (RATTLED.cell, RATTLED.positions)))
    found = ofdft.relax(single, ofdft.WT(), cell=True)
    assert found.energy.dtype == np.float32
    assert float(found.energy) == pytest.approx(float(relax(cell=True).energy), abs=3e-4)


def with_extra_term(x):
    """`x` reaches the functional as a closed-over value."""

    def term(density):
        return x * density.grid.integrate(density.rho**2)

    return ofdft.Functional(ofdft.WT(), extra={"repulsion": term})


@pytest.mark.slow
def test_first_derivatives_against_differences():
    def outputs(x):
        start = RATTLED.moved(RATTLED.positions + x * np.eye(4, 3))
        options = {"fixed": [0, 1], "cell": True, "pressure": 1e-4 * (1 + x), "tol": 1e-8}
        sol = ofdft.relax(start, with_extra_term(x), **options)
        entries = sol.cell[0, 1], sol.system.positions[2, 1], sol.forces[1, 0], sol.density[1, 2, 3]
        return jnp.array([sol.energy, sol.enthalpy, *entries])

    value = jax.jit(outputs)
    expected = (value(0.101) - value(0.099)) / 0.002
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(0.1), expected, rtol=2e-3)


@pytest.mark.slow
def test_the_slope_of_a_relaxed_elastic_constant():
    hexagonal = system(bulk("Al", "hcp", a=2.85), grid=(10, 10, 16))

    def stress(strain, x):
        solid = hexagonal.strained(strain * np.diag([1.0, 0, 0]))
        return ofdft.relax(solid, ofdft.WT(reference_density=x), tol=1e-8).stress[0, 0]

    value = jax.jit(stress)
    corners = [value(a * 2e-3, 0.027 + b * 2e-4) * a * b for a in (1, -1) for b in (1, -1)]
    slope = jax.jit(jax.grad(jax.jacfwd(stress), 1))(0.0, 0.027)
    assert float(slope) == pytest.approx(float(sum(corners)) / (4 * 2e-3 * 2e-4), rel=5e-3)


def test_unrolled_is_refused():
    with pytest.raises(NotImplementedError, match="implicit"):
        relax(adjoint=scfjax.Unrolled())
