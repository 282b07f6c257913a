"""A functional of the user's own, in place of `mf.xc`."""

from typing import Any

import jax
import jax.numpy as jnp

from ... import planewave
from ... import xc as ours
from ...core.checks import require_shape
from ...trust.mean_field import Hybrid, as_pytree, example_point
from .kinds import is_periodic, own_methods, refuse_argument

_BY_NAME = {"LDA": ours.lda, "PBE": ours.pbe}
_TWINS = {planewave.xc.lda: ours.lda, planewave.xc.pbe: ours.pbe}


def checked_functional(mf: Any, xc: Any) -> Any:
    """`xc` as a pytree."""
    _require_replaceable(mf)
    if isinstance(xc, str):
        xc = _BY_NAME.get(xc.upper(), xc)
    xc = next((ours for theirs, ours in _TWINS.items() if xc is theirs), xc)
    if not callable(xc):
        raise TypeError(
            f"`xc` must be 'LDA', 'PBE' or a function of the density, its gradient and τ; got "
            f"{xc!r}. For a functional of libxc set `mf.xc`."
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
        f"its own {min(own, default='')}": own,
    }
    refuse_argument(mf, "xc", causes)
