"""Whatever is computed from the canonical orbitals has the right derivative."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import gto, mp, scf, tdscf

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from tests.systems import difference

FORMALDEHYDE = "C 0 0 -0.5265; O 0 0 0.6644; H 0 0.9369 -1.1129; H 0 -0.9369 -1.1129"
RING = [(np.cos(angle), np.sin(angle), 0) for angle in np.arange(6) * np.pi / 3]
CORNERS = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
DEGENERATE = {
    "N2": "N 0 0 0; N 0 0 1.1",
    "CH4": [("C", (0, 0, 0)), *(("H", 0.63 * np.array(corner)) for corner in CORNERS)],
    "benzene": [(x, r * np.array(place)) for x, r in (("C", 1.39), ("H", 2.48)) for place in RING],
}


def moved(mol, step):
    return mol.set_geom_(mol.atom_coords() + step, unit="bohr", inplace=False)


def along(mol, direction):
    """The problem and the integrals as functions of a move, to first order."""
    ends = [moved(mol, step * direction) for step in (-1e-4, 0, 1e-4)]
    problems = [scfjax_pyscf.problem(scf.RHF(end)) for end in ends]
    parts = [
        (problem.overlap, problem.energy, end.intor("int2e"))
        for problem, end in zip(problems, ends, strict=True)
    ]

    def at(t):
        overlap, energy, integrals = jax.tree.map(lambda a, b, c: b + t * (c - a) / 2e-4, *parts)
        return eqx.tree_at(
            lambda p: (p.overlap, p.energy), problems[1], (overlap, energy)
        ), integrals

    return at


def mp2(sol, integrals, n):
    filled, empty = sol.orbitals[:, :n], sol.orbitals[:, n:]
    g = jnp.einsum("pqrs,pi,qa,rj,sb->iajb", integrals, filled, empty, filled, empty)
    gaps = sol.orbital_energies[n:] - sol.orbital_energies[:n, None]
    return -jnp.sum(g * (2 * g - g.transpose(0, 3, 2, 1)) / (gaps[:, :, None, None] + gaps))


def lowest_singlet(sol, integrals, n):
    filled, empty = sol.orbitals[:, :n], sol.orbitals[:, n:]
    coulomb = jnp.einsum("pqrs,pi,qa,rj,sb->iajb", integrals, filled, empty, filled, empty)
    exchange = jnp.einsum("pqrs,pi,qj,ra,sb->iajb", integrals, filled, filled, empty, empty)
    gaps = (sol.orbital_energies[n:] - sol.orbital_energies[:n, None]).ravel()
    matrix = jnp.diag(gaps) + (2 * coulomb - exchange).reshape(gaps.size, -1)
    return sol.energy + jnp.linalg.eigvalsh(matrix)[0]


def their_mp2_slope(mf, direction):
    correlated = mp.MP2(mf).run().nuc_grad_method().kernel()
    return np.vdot(correlated - mf.nuc_grad_method().kernel(), direction)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "how",
    [{}, {"solver": trust.DIIS(), "adjoint": scfjax.Unrolled(), "max_steps": 40}],
    ids=["implicit", "unrolled"],
)
def test_mp2_and_cis_of_formaldehyde(how):
    mol, direction = gto.M(atom=FORMALDEHYDE, verbose=0), np.zeros((4, 3))
    direction[0, 2] = 1
    at = along(mol, direction)

    def both(t):
        problem, integrals = at(t)
        sol = trust.minimise(problem, tol=1e-9, **how)
        return mp2(sol, integrals, 8), lowest_singlet(sol, integrals, 8)

    found, mf = jax.jit(jax.jacfwd(both))(0.0), scf.RHF(mol).run(conv_tol=1e-12)
    excited = tdscf.TDA(mf).run(conv_tol=1e-9).nuc_grad_method().kernel(state=1)
    assert found == pytest.approx((their_mp2_slope(mf, direction), excited[0, 2]), abs=2e-6)
    assert found == pytest.approx((0.05231, 0.26445), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("atom", DEGENERATE.values(), ids=DEGENERATE)
def test_mp2_along_a_move_that_splits_degenerate_levels(atom):
    mol = gto.M(atom=atom, verbose=0)
    direction = np.random.default_rng(0).normal(size=(mol.natm, 3))
    at = along(mol, direction)

    def correlation(t):
        problem, integrals = at(t)
        return mp2(trust.minimise(problem, tol=1e-8), integrals, mol.nelectron // 2)

    expected = their_mp2_slope(scf.RHF(mol).run(conv_tol=1e-12), direction)
    assert jax.jit(jax.grad(correlation))(0.0) == pytest.approx(expected, abs=2e-6)


@pytest.mark.thorough
def test_second_derivatives_of_a_degenerate_level_as_a_whole():
    mol = gto.M(atom=DEGENERATE["CH4"], verbose=0)
    at = along(mol, np.random.default_rng(1).normal(size=(5, 3)))
    probe = mol.intor("int1e_r2") + mol.intor("int1e_r")[0]

    def level(t):
        sol = trust.minimise(at(t)[0], tol=1e-10)
        orbitals = sol.orbitals[:, 2:5]
        return sol.orbital_energies[2:5].sum() + jnp.trace(orbitals.T @ probe @ orbitals)

    both = jax.jit(lambda t: jax.jvp(jax.grad(level), (t,), (1.0,)))
    assert both(0.0)[0] == pytest.approx(difference(level, 0.0), abs=1e-6)
    assert both(0.0)[1] == pytest.approx(difference(lambda t: both(t)[0], 0.0, 1e-3), abs=1e-5)


@pytest.mark.thorough
def test_the_polarisability_of_mp2_where_the_field_splits_a_level():
    atom = [("C", (0, 0, 0)), *(("H", 0.629 * np.array(corner)) for corner in CORNERS)]
    mol = gto.M(atom=atom, basis="6-31g", verbose=0)
    problem, z = scfjax_pyscf.problem(scf.RHF(mol)), mol.intor("int1e_r")[2]

    def ours(field):
        sol = trust.minimise(problem.with_field(field, z), trust.DIIS(), tol=1e-9)
        return mp2(sol, mol.intor("int2e"), 5)

    def theirs(field):
        mf = scf.RHF(mol)
        mf.get_hcore = lambda *_: scf.hf.get_hcore(mol) + field * z
        return mp.MP2(mf.run(conv_tol=1e-14, conv_tol_grad=1e-10, max_cycle=200)).run().e_corr

    step = 2e-3
    stencil = np.array([-1, 16, -30, 16, -1]) / (12 * step**2)
    expected = stencil @ [theirs(n * step) for n in range(-2, 3)]
    found = jax.jit(jax.hessian(ours))(0.0)
    assert found == pytest.approx(expected, abs=1e-5) and found == pytest.approx(0.169658, abs=1e-5)
