"""GTH potentials in plane waves, against PySCF's periodic code in Gaussians."""

import jax
import numpy as np
import pytest
from ase.build import bulk
from pyscf.pbc import dft, gto
from pyscf.pbc.df import FFTDF, ft_ao

from scfjax import ksdft
from scfjax.ksdft.basis.orbitals import overlaps, split
from scfjax.ksdft.basis.plane_waves import Transform
from scfjax.ksdft.hamiltonian.operator import Hamiltonian
from scfjax.ksdft.hamiltonian.projectors import Projectors
from tests.solids import small


def cell_of(solid, basis, potential):
    atoms = list(zip(solid.symbols, solid.positions, strict=True))
    options = {"unit": "bohr", "mesh": solid.shape, "verbose": 0, "spin": None, "precision": 1e-10}
    return gto.M(a=solid.cell, atom=atoms, basis=basis, pseudo=potential, **options)


def test_the_core_hamiltonian_from_s_to_f_at_a_general_k_point():
    """Gallium has three s projectors, cerium an f one, and oxygen two local terms."""
    cell = [[6.0, 0.3, 0.0], [0.5, 6.4, 0.2], [0.0, -0.4, 6.2]]
    places, symbols = [[0.1, 0.2, 0.3], [2.9, 2.5, 3.3], [0.4, 3.5, 5.0]], ["Ga", "Ce", "O"]
    solid = ksdft.System(cell, places, symbols, dict.fromkeys(symbols, "gth-lda"), cutoff=60)
    problem = ksdft.Problem(solid, kpoints=(3, 1, 1))
    prepared, point = problem.prepare(), jax.tree.map(lambda x: x[1], problem.basis)
    beta = Projectors(prepared.projectors.functions[1], prepared.projectors.strengths)
    h = Hamiltonian(
        point, Transform(point), point.kinetic(solid.grid), prepared.ions.potential, beta
    )

    theirs = cell_of(solid, [[degree, [0.3, 1.0]] for degree in range(4)], "gth-pade")
    k = theirs.get_abs_kpts(point.kpoints)
    waves = ft_ao.ft_ao(theirs, point.frequencies @ theirs.reciprocal_vectors(), kpt=k).T
    orbitals = split(waves * point.present / theirs.vol**0.5)
    expected = theirs.pbc_intor("int1e_kin", kpt=k) + FFTDF(theirs, k).get_pp(k)
    found = jax.jit(lambda h, x: overlaps(x, h(x)))(h, orbitals)
    np.testing.assert_allclose(found, np.squeeze(expected), atol=1e-5)
    assert prepared.ions.energy == pytest.approx(theirs.energy_nuc(), abs=1e-7)


@pytest.mark.slow
def test_the_energy_of_silicon_lies_just_below_that_of_a_large_gaussian_basis():
    problem = small(bulk("Si"), 25.0, kpoints=(1, 1, 1), temperature=0.002)
    exponents = 3.2 / 2.0 ** np.arange(6)
    shells = {0: exponents, 1: exponents, 2: exponents[1:5], 3: exponents[2:4]}
    basis = [[degree, [a, 1.0]] for degree, some in shells.items() for a in some]
    mf = dft.RKS(cell_of(problem.system, basis, "gth-pade"), xc="lda,pz")
    mf._is_mem_enough = lambda: False  # or it would store every integral
    assert -2e-5 < mf.kernel() - ksdft.solve(problem).energy < 1e-3
