"""A small solve for each kind of solver state. It uses public names only, and so any release."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import scfjax
from scfjax import ksdft, mixers, ofdft, trust
from scfjax.planewave import System
from tests.families import CELL, H_EQUATION, aluminium, chain_energy, mixing, molecule, orbital_free

TREE = {"a": np.linspace(0, 1, 5), "b": (np.full(2, 0.3j),)}


def cosines(y, args=None):
    return jax.tree.map(jnp.cos, y)


def blocks(**options):
    mixer = mixers.MSBB(history=3, blocks={"a": "real", "b": "complex"})
    return scfjax.fixed_point(cosines, mixer, TREE, **options)


def with_aux(**options):
    def fn(y, args):
        return H_EQUATION.fn(y), {"mean": y.mean()}

    return scfjax.fixed_point(
        fn, mixers.Anderson(history=3), H_EQUATION.y0, has_aux=True, **options
    )


def open_shell(**options):
    def energy(d):
        return (chain_energy(d[0]) + chain_energy(d[1])) / 2 + jnp.vdot(*map(jnp.diag, d))

    return trust.minimise(
        trust.Problem(np.eye(6), (3, 2), energy), trust.Auto(history=3), **options
    )


def magnetic(**options):
    system = System(CELL, np.zeros((1, 3)), ["Al"], grid=(6, 6, 6), magnetisation=0.5)
    return ofdft.minimise(system, ofdft.TFvW(), **options)


def kohn_sham(**options):
    return ksdft.solve(ksdft.Problem(aluminium(10), temperature=0.02, num_bands=14), **options)


def dimer():
    return System(
        CELL * [[2], [1], [1]], [[0, 0, 0], [0.4, 3.5, 3.7]], ["Al"] * 2, grid=(20, 10, 10)
    )


def ensemble(resume=None, **options):
    def solve(beta, resume):
        return mixing(mixers.Anderson(beta, 3), resume=resume, **options)

    return eqx.filter_vmap(solve)(jnp.array([0.3, 0.5, 0.7]), resume)


def _with(solve, solver, **fixed):
    return functools.partial(solve, solver, **fixed)


# Short histories, so that the rings have wrapped round when the state is stored.
SOLVES = {
    "mixers-auto": mixing,
    "mixers-auto-host": _with(mixing, mixers.Auto(3), jit=False),
    "mixers-linear": _with(mixing, mixers.Linear(0.9)),
    "mixers-anderson-aux": with_aux,
    "mixers-anderson-ensemble": ensemble,
    "mixers-broyden1": _with(mixing, mixers.Broyden1(history=3)),
    "mixers-broyden2": _with(mixing, mixers.Broyden2(history=3)),
    "mixers-hybrid": _with(mixing, mixers.Multisecant(0.5, 4, 2, "hybrid-I")),
    "mixers-column": _with(mixing, mixers.Multisecant(history=3, update="column-II")),
    "mixers-eirola-nevanlinna": _with(mixing, mixers.EirolaNevanlinna(history=3)),
    "mixers-msbb-blocks": blocks,
    "mixers-msr1": _with(mixing, mixers.MSR1(history=3)),
    "mixers-msgb": _with(mixing, mixers.MSGB(history=3)),
    "mixers-johnson": _with(mixing, mixers.Johnson(history=3)),
    "mixers-vanderbilt-louie": _with(mixing, mixers.VanderbiltLouie(history=3)),
    "trust-auto": molecule,
    "trust-auto-open-shell": open_shell,
    "trust-oddgtr": _with(molecule, trust.ODDGTR()),
    "trust-oddgtr-pulay": _with(molecule, trust.ODDGTR(accelerator=trust.Pulay(3))),
    "trust-shifted": _with(molecule, trust.FixedPoint(2.0)),
    "trust-diis": _with(molecule, trust.DIIS(3)),
    "trust-adiis": _with(molecule, trust.FixedPoint(accelerator=trust.ADIIS())),
    "trust-oda": _with(molecule, trust.ODA()),
    "ofdft-auto": orbital_free,
    "ofdft-auto-spin": magnetic,
    "ofdft-lbfgs": _with(orbital_free, ofdft.LBFGS("TF0vW", history=2)),
    "ofdft-conjugate-gradient": _with(orbital_free, ofdft.ConjugateGradient("L0")),
    "ofdft-truncated-newton": _with(orbital_free, ofdft.TruncatedNewton("TFvW (CG)"), tol=1e-9),
    "ofdft-relax": lambda **options: ofdft.relax(dimer(), ofdft.WT(), cell=True, **options),
    "ksdft-auto": kohn_sham,
    "ksdft-relax": lambda **options: ksdft.relax(ksdft.Problem(dimer()), **options),
}
MAX_STEPS = 200


def stored_steps(name):
    return 3 if name in ("ofdft-truncated-newton", "ksdft-auto", "ofdft-relax") else 5


def drive(mixer, y, state, steps):
    for _ in range(steps):
        y, state = mixer.step(y, jax.tree.map(jnp.subtract, cosines(y), y), state)
    return y, state


DRIVEN = mixers.Broyden2(history=3)
