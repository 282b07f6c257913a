"""A functional of the user's own, in place of `mf.xc`."""

from typing import Any

import jax
import jax.numpy as jnp

from .... import planewave
from .... import xc as ours
from ....core.checks import require_shape
from ....trust.energies.mean_field import Hybrid, as_pytree, example_point
from ..mean_field.kinds import has_screened_grid, is_periodic, own_methods, refuse_argument

_BY_NAME = {"LDA,PZ": ours.lda, "PBE": ours.pbe}  # PySCF's names for the same functionals
_TWINS = {planewave.xc.lda: ours.lda, planewave.xc.pbe: ours.pbe}


def checked_functional(mf: Any, xc: Any) -> Any:
    """`xc` as a pytree."""
    _require_replaceable(mf)
    if isinstance(xc, str) and xc.upper() == "LDA":
        raise ValueError(
            f"`xc={xc!r}` is ambiguous: in PySCF that is exchange alone. For exchange and "
            "correlation pass `xc=scfjax.xc.lda`, which is PySCF's 'lda,pz'. For exchange alone "
            "set `mf.xc = 'lda'`."
        )
    if isinstance(xc, str):
        xc = _BY_NAME.get(xc.upper(), xc)
    xc = next((ours for theirs, ours in _TWINS.items() if xc is theirs), xc)
    if not callable(xc):
        raise TypeError(
            f"`xc` must be 'lda,pz', 'pbe' or a function of the density, its gradient and τ; "
            f"got {xc!r}. For a functional of libxc set `mf.xc`."
        )
    value = jax.eval_shape(lambda: xc(*example_point()))
    require_shape("`xc`, at one point,", value, ())
    share = getattr(xc, "exact_exchange", None)
    if share is None:
        return as_pytree(xc)
    require_shape("`xc.exact_exchange`", jnp.asarray(share), ())
    return xc if as_pytree(xc) is xc else Hybrid(xc, share)


def _require_replaceable(mf: Any) -> None:
    if not hasattr(mf, "xc"):
        name = type(mf).__name__
        raise TypeError(f"`xc` needs the grid of a Kohn-Sham object, as dft.RKS(mol); got {name}.")
    own = own_methods(mf) & {"get_veff", "energy_elec", "energy_tot"}
    causes = {
        "a periodic cell": is_periodic(mf),
        "`nlc`": mf.nlc,
        "a `grids.cutoff` that only PySCF's own integration applies": has_screened_grid(mf),
        f"its own {min(own, default='')}": own,
    }
    refuse_argument(mf, "xc", causes)
