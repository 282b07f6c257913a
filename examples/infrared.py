"""The infrared spectrum of water in B3LYP/6-31G*, from derivatives through the solve alone."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pyscf import dft, gto
from pyscf.data import nist

from scfjax import trust
from scfjax.interop import pyscf as scfjax_pyscf

jax.config.update("jax_enable_x64", True)
KM_PER_MOL = 974.88  # of an intensity of one e²/amu

mol = gto.M(atom="O 0 0 0.1; H 0 0.78 -0.5; H 0 -0.78 -0.5", basis="6-31g*", verbose=0)
mf = dft.RKS(mol, xc="b3lyp")


def energy_and_dipole(x):
    sol = trust.minimise(scfjax_pyscf.problem(mf, positions=x), tol=1e-8)
    return sol.energy, scfjax_pyscf.dipole(mol, sol.value, x)


@jax.jit
def derivatives(x):
    """The energy's gradient and Hessian, and the dipole's slopes."""

    def first(x):
        gradient, dipole = jax.grad(energy_and_dipole, has_aux=True)(x.reshape(-1, 3))
        return (gradient.ravel(), dipole), gradient.ravel()

    (hessian, slopes), gradient = jax.jacfwd(first, has_aux=True)(x)
    return gradient, hessian, slopes


# Newton's method on the three vibrations. The other six modes move the molecule as a whole.
x = mol.atom_coords().ravel()
scales = np.repeat(mol.atom_mass_list(isotope_avg=True), 3) ** -0.5
for _ in range(10):
    gradient, hessian, slopes = derivatives(x)
    curvatures, modes = jnp.linalg.eigh(scales[:, None] * hessian * scales)
    curvatures, modes = curvatures[6:], scales[:, None] * modes[:, 6:]
    if jnp.abs(gradient @ modes).max() < 1e-6:
        break
    x = x - modes @ (gradient @ modes / curvatures)

wavenumbers = jnp.sqrt(curvatures / nist.AMU2AU) * nist.HARTREE2WAVENUMBER
intensities = KM_PER_MOL * jnp.sum((slopes @ modes) ** 2, axis=0)
for wavenumber, intensity in zip(wavenumbers, intensities, strict=True):
    print(f"{wavenumber:.0f} cm⁻¹, {intensity:.1f} km/mol")

axis, width = np.linspace(1000, 4400, 2000)[:, None], 15
plt.plot(axis, np.sum(intensities * width / np.pi / ((axis - wavenumbers) ** 2 + width**2), axis=1))
plt.gca().set(xlabel="Wavenumber (cm⁻¹)", ylabel="Absorption (km/mol per cm⁻¹)")
plt.savefig("infrared.png")
assert jnp.abs(gradient @ modes).max() < 1e-6
