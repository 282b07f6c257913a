"""Derivatives through the steps of `trust.Auto`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, scf

import scfjax
from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf
from tests.molecules import coarse, molecule

NUMBERS = [field.name for field in dataclasses.fields(trust.Auto) if field.kw_only]
# Settings under which each smooth constant has a say.
TIGHT = {"first_shift": 0.05, "first_radius": 0.3, "least_gap": 0.7, "largest_turn": 0.06}
CASES = {
    "degenerate Kohn-Sham": (
        lambda: coarse(dft.RKS(molecule("N 0 0 0; N 0 0 1.3"), xc="pbe")),
        False,
    ),
    "off a saddle point": (lambda: scf.UHF(molecule("N 0 0 0; N 0 0 2")), True),
    "shared orbitals": (lambda: scf.ROHF(molecule(charge=1, spin=1, symmetry=True)), False),
}


@pytest.mark.parametrize(
    ("make", "check"),
    [
        pytest.param(*case, id=name, marks=pytest.mark.slow if i else pytest.mark.thorough)
        for i, (name, case) in enumerate(CASES.items())
    ],
)
def test_the_gradient_by_each_constant_against_finite_differences(make, check):
    problem, solver = scfjax_pyscf.problem(make()), trust.Auto(check, 12, **TIGHT)

    @jax.jit
    @jax.value_and_grad
    def progress(solver):
        options = {"max_steps": 60 if check else 8, "throw": False, "adjoint": scfjax.Unrolled()}
        sol = trust.minimise(problem, solver, **options)
        # The floor keeps the rounding of a tiny residual out of the differences.
        return jnp.log(sol.history["residual_norm"][1:7] + 1e-4).sum() + sol.energy

    gradient, step = progress(solver)[1], 1e-6
    for name in NUMBERS:
        ahead, behind = (
            progress(eqx.tree_at(lambda s, n=name: getattr(s, n), solver, replace_fn=change))[0]
            for change in (lambda x: np.asarray(x + step), lambda x: np.asarray(x - step))
        )
        expected = float(ahead - behind) / (2 * step)
        assert getattr(gradient, name) == pytest.approx(expected, rel=1e-3, abs=1e-4), name
    assert np.count_nonzero(np.abs(jax.tree.leaves(gradient)) > 1e-3) >= 4


@pytest.mark.parametrize("setting", [{"first_radius": 0}, {"shift_decay": 1.5}, {"good_ratio": -1}])
def test_a_constant_out_of_range_is_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        trust.Auto(**setting)
