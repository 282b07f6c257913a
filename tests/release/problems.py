"""Problems that a release stored. This uses public names only, and so any release."""

from ase.build import bulk
from pyscf import gto, scf

from scfjax import ksdft, mixers
from scfjax.interop import pyscf as scfjax_pyscf
from scfjax.interop.ase import system


def problems(scale=1.0):
    """Of each family, and a mixer that holds one. `save` takes them as pytrees of arrays."""
    silicon = system(bulk("Si", a=5.43 * scale), {"Si": "gth-lda"}, grid=(8, 8, 8))
    solid = ksdft.Problem(silicon, cutoff=1.5, kpoints=(3, 3, 3), symmetry=True)
    hydrogen = gto.M(atom=f"H 0 0 0; H 0 0 {0.7 * scale}", symmetry=True)
    molecule = scfjax_pyscf.problem(scf.RHF(hydrogen))
    return solid, molecule, ksdft.equipped(mixers.MSBB(0.3 * scale), solid)
