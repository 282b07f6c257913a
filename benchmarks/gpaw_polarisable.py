"""`Polarisable` with `FiveNumbers` inside GPAW, for `ksdft_learned.py`.

The plug-in sees no orbitals, so they are taken from the calculator. Pseudo-orbitals lack their
augmentation charge. Made orthonormal, they stand in for norm-conserving ones.
"""

from types import SimpleNamespace
from unittest import mock

import gpaw_systems
import jax.numpy as jnp
import numpy as np
from five_numbers import FiveNumbers

from scfjax import mixers
from scfjax.core.algebra import tree
from scfjax.interop.gpaw import mixer as gpaw
from scfjax.ksdft.basis.symmetry import Operations, Stars
from scfjax.ksdft.preconditioners.half_grid import HalfGrid
from scfjax.ksdft.preconditioners.susceptibility import Susceptibility
from scfjax.planewave import HARTREE, Grid
from scfjax.planewave.grid import cutoff_of_shape


class Learned(mixers.AbstractPreconditioner):
    def __call__(self, residual, aux):
        half, *bands = aux
        response, spins = FiveNumbers(), len(residual["density"])
        chi = Susceptibility(half.coarse, *bands, fixed=False)
        turn = np.array([[1, 1], [1, -1]])[:spins, :spins]  # up and down, to sum and difference
        step = response.step(half, chi, jnp.tensordot(turn / spins, residual["density"], 1))
        atoms = residual["atoms"].at[1:].multiply(1 + response.spin_gain)
        return {"density": jnp.tensordot(turn, step, 1), "atoms": atoms}


def whole_grid(dft):
    """GPAW's grid is too coarse to be halved."""
    desc, found = dft.density.nt_sR.desc, dft.ibzwfs.ibz.symmetries
    cell, shape = desc.cell_cv, tuple(map(int, desc.size_c))
    signs = np.ones(len(found.rotation_scc), int)
    operations = Operations(found.rotation_scc.mT, -found.translation_sc, signs, None, None)
    system, cutoff = SimpleNamespace(cell=cell, shape=shape), cutoff_of_shape(cell, shape) / 4
    stars, grid = Stars.of(operations, system, cutoff, dft.ibzwfs.nspins), Grid(cell, shape)
    return tree.replace(HalfGrid(grid, stars), coarse=grid)


def bands(dft):
    """The orbitals' values, the levels and the weights, by spin and k-point."""
    desc, wfs, rows = dft.density.nt_sR.desc, dft.ibzwfs, []
    for point in sorted(wfs, key=lambda point: (point.spin, point.k)):
        values = point.psit_nX.ifft(grid=desc.new(dtype=point.dtype, kpt=point.kpt_c)).data
        values = values.reshape(len(values), -1)
        sizes, turn = np.linalg.eigh(values @ values.conj().T)
        values = turn / np.sqrt(sizes) @ turn.conj().T @ values
        parts = np.stack([values.real, values.imag], 1).astype(np.float32)
        weights = np.full(len(values), point.weight * point.spin_degeneracy)
        rows.append((parts, point.eig_n - wfs.fermi_level, weights))
    return [np.reshape(x, (wfs.nspins, -1, *x[0].shape)) for x in zip(*rows, strict=True)]


def in_gpaw(name, limit):
    """The iterations and the energy, with the plug-in's preconditioner and with the learned one."""
    build, *settings, width = gpaw_systems.SYSTEMS[name]
    atoms, step = build(), gpaw._step

    def step_with_bands(mixer, y, residual, state, _):
        dft = atoms.calc.dft
        return step(mixer, y, residual, state, (whole_grid(dft), *bands(dft), width / HARTREE))

    energy, errors, _ = gpaw_systems.run(name, gpaw.Mixer(), limit)
    yield None if energy is None else len(errors), energy
    with (
        mock.patch.object(gpaw, "_step", step_with_bands),
        mock.patch.dict(gpaw_systems.SYSTEMS, {name: (lambda: atoms, *settings, width)}),
    ):
        mixer = gpaw.Mixer(mixers.Auto(preconditioner=Learned()))
        energy, errors, _ = gpaw_systems.run(name, mixer, limit)
    yield None if energy is None else len(errors), energy
