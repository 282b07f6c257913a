"""What a solve and its second derivative hand to the compiler. The wait follows these counts."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import partial_eval
from pyscf import gto, scf

from scfjax import trust
from scfjax.core.derivatives import operations_in
from scfjax.interop import pyscf


def operations(function):
    """By name, of those that the result depends on."""
    program = jax.make_jaxpr(function)(0.0).jaxpr
    used = partial_eval.dce_jaxpr(program, [True] * len(program.outvars))[0]
    return collections.Counter(each.primitive.name for each in operations_in(used))


@pytest.fixture(scope="module")
def energy():
    mol = gto.M(atom="O 0 0 0; H 0 .76 .59; H 0 -.76 .59", verbose=0)
    problem, z = pyscf.problem(scf.RHF(mol)), pyscf.dipole_integrals(mol)[2]
    return lambda field: trust.minimise(problem.with_field(field, z)).energy


def test_a_solve_holds_each_part_once(energy):
    """The model has the one QR. Descent and escape each turn the orbitals, by a cosine."""
    found = operations(energy)
    assert (found["qr"], found["cos"]) == (1, 2) and found.total() < 3000


@pytest.mark.thorough
def test_a_second_derivative_adds_one_linear_solve_and_no_factorisation(energy):
    plain, found = operations(energy), operations(jax.hessian(energy))
    assert found["custom_linear_solve"] == 1 and found["lu"] == 0
    assert found.total() < 2 * plain.total()


@pytest.mark.thorough
def test_a_second_derivative_traces_the_energy_a_few_times():
    calls = []

    class Counted(trust.AbstractEnergy):
        core: jax.Array

        def evaluate(self, density):
            calls.append(None)
            return jnp.sum((2 * self.core + density) * density), self.core + density

    def lowest(x):
        energy = Counted(np.diag(np.arange(4.0)) + x * np.ones((4, 4)))
        return trust.minimise(trust.Problem(np.eye(4), 4, energy)).energy

    jax.make_jaxpr(jax.hessian(lowest))(0.0)
    assert len(calls) <= 8
