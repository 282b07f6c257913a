"""A mean-field object whose `kernel()` is ours."""

from typing import Any, ClassVar

import numpy as np
from pyscf import lib, scf

from ... import trust
from ...core.loop.options import default_options
from ...trust.solve import MAX_STEPS
from .assembly import INTEGRAL_MEMORY
from .mean_field import own_methods, refuse
from .mean_field.refusals import require_supported
from .path import Path, has_path
from .solving import solve_within


def trust_region(mf: Any, solver: trust.AbstractMinimiser | None = None) -> Any:
    """A copy of `mf` whose `kernel()` runs `solve`, as `mf.newton()` runs Newton's method.

    Scanners, geometry optimisers and whatever else calls `kernel()` then use it too. As in PySCF, a
    failure only sets `converged` to False. The copy has two more attributes: `solver`, and the
    latest `solution`. `undo_trust_region()` gives the plain object back. `max_cycle` counts only
    if it is below PySCF's default. A scanner extrapolates its start from the past geometries.
    """
    require_supported(mf)
    if "scf" in own_methods(mf):
        refuse(mf, "its own loop (scf)")
    if isinstance(mf, _TrustRegion):
        mf, solver = mf.undo_trust_region(), solver or mf.solver
    return lib.set_class(_TrustRegion(mf, solver), (_TrustRegion, type(mf)))


class _TrustRegion:
    __name_mixin__ = "TrustRegion"
    _keys: ClassVar[set[str]] = {"solver", "solution"}
    _path: Path | None = None

    def __init__(self, mf: Any, solver: trust.AbstractMinimiser | None) -> None:
        vars(self).update(vars(mf), scf_summary=dict(mf.scf_summary))
        self.solver, self.solution = solver, None

    def undo_trust_region(self) -> Any:
        plain = lib.view(self, lib.drop_class(type(self), _TrustRegion))
        del plain.solver, plain.solution
        vars(plain).pop("_path", None)
        return plain

    def reset(self, mol: Any = None) -> Any:
        self.solution = None
        return super().reset(mol)  # pyright: ignore[reportAttributeAccessIssue]

    def to_ks(self, *args: Any, **kwargs: Any) -> Any:
        return trust_region(self.undo_trust_region().to_ks(*args, **kwargs), self.solver)

    def to_hf(self) -> Any:
        return trust_region(self.undo_trust_region().to_hf(), self.solver)

    def scf(self: Any, dm0: Any = None, dump_chk: bool = True) -> float:
        if self.max_cycle <= 0:  # PySCF's way to ask for the energy of the start
            return super().scf(dm0, dump_chk=dump_chk)  # pyright: ignore[reportAttributeAccessIssue]
        # Whoever raises `max_cycle` wants an answer, and a hard case takes hundreds of cycles.
        limit = self.max_cycle if self.max_cycle < scf.hf.SCF.max_cycle else np.inf
        limit = np.inf if isinstance(self.solver, trust.Search) else limit  # it has its budget
        path = self._path if self._path and self._path.leads_to(self, dm0) else None
        warm_start = path and path.extrapolate(self.mol.atom_coords())
        options = default_options(MAX_STEPS) | {"throw": False, "warm_start": warm_start}
        with lib.temporary_env(self, chkfile=self.chkfile if dump_chk else None):
            self.solution = solve_within(limit, self, self.solver, dm0, INTEGRAL_MEMORY, options)
        self._path = Path.ending_at(self, path) if self.converged and has_path(self) else None
        return self.e_tot
