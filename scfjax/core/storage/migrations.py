"""From each earlier format of checkpoint to the next, on plain data.

A file does not name its classes, so a migration knows a part of a state by its set of fields.
Any array may have leading axes from `vmap`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..algebra import cast

Fields = dict[Any, Any]
INCOMPLETE = "incomplete"  # marks a module that has gained fields, which then come from `like`


def migrate(plain: Any, version: int) -> Any:
    """`plain`, as read from a file of this version, in the current format."""
    for step in _STEPS[version - 1 :]:
        plain = _each_dictionary(step, plain)
    return plain


def in_working_precision(plain: Any) -> Any:
    """Format 1 has the directions of `ofdft.Auto` in float64, and it now finds them in float32.

    That loses digits, so it is done only when a solver takes the state up.
    """

    def round_directions(old: Fields) -> Fields:
        if not (old.keys() >= {"arc", "method"} and old["method"]["solver"] == "Auto"):
            return old
        return old | cast({name: old[name] for name in ("memory", "preconditioner")}, np.float32)

    return _each_dictionary(round_directions, plain)


def _each_dictionary(step: Callable[[Fields], Fields], node: Any) -> Any:
    if isinstance(node, dict):
        return step({key: _each_dictionary(step, part) for key, part in node.items()})
    if isinstance(node, list | tuple):
        return type(node)(_each_dictionary(step, part) for part in node)
    return node


def _names(node: Any) -> Any:
    return node.keys() if isinstance(node, dict) else ()


def _ring(rows: Fields, head: Any, count: Any) -> Fields:
    return {"rows": rows, "head": np.asarray(head, np.int32), "count": np.asarray(count, np.int32)}


def _new_parts_of_auto(old: Fields) -> Fields:
    zero = np.zeros_like(old["beta"])
    pursuit = {
        "best": old["anchor"]["y"],
        "least": zero,
        "first": zero,
        "setbacks": zero.astype(np.int32),
        "abandoned": zero.astype(bool),
    }
    retries = {"retreat": old["retreat"], "wildness": zero}
    no = zero.astype(bool)
    orthant = {"start": old["anchor"]["y"], "holds": no, "returned": no}
    none = np.zeros_like(old["secants"]["grams"]["ff"][..., 0, 0, :])
    shares = np.concatenate([none, none, none[..., :1]], -1)  # the next products get measured
    known = {"xr": none, "fr": none, "shares": shares}
    return dict(shift=zero, retries=retries, pursuit=pursuit, orthant=orthant, known=known)


def _phases_of_trust_auto(old: Fields, point: Fields, dual: np.ndarray) -> Fields:
    """A check that was under way goes on without its certificate, and a descent without rivals."""
    davidson, zero = old["davidson"], np.zeros_like(old["radius"])
    none, no = zero.astype(np.int32), zero.astype(bool)
    check = {
        "subspace": {name: davidson[name] for name in ("vectors", "images", "count")},
        **{name: davidson[name] for name in ("pending", "eigenvalue", "eigenvector", "residual")},
        "unsolved": np.zeros_like(davidson["pending"]),
        "builds": davidson["count"],
    }
    phases = {
        "current": old["phase"],
        "descent": {name: old[name] for name in ("radius", "shift", "predicted", "length")},
        "check": check,
        "escape": {"turn": old["length"]},
        "refill": {"due_below": zero + np.inf},
    }
    rivals = {
        "walker": point,
        "builds": none,
        "paused": {"descent": phases["descent"], "orbitals": point["orbitals"], "arrived": no},
        "held": point["orbitals"],
        "held_is_due": no,
        "spins_due_below": zero - np.inf,
        "sites": {"functions": np.zeros_like(dual), "owners": np.zeros(dual.shape[:-1], np.int32)},
    }
    return {"pairs": old["pairs"], "phases": phases, "rivals": rivals}


def _to_format_2(old: Fields) -> Fields:
    """The four kinds of history became one `Ring`, ofdft's `watch` became `stopping`, and
    `mixers.Auto` and `trust.Auto` remember more."""

    def pick(*names: str) -> Fields:
        return {name: old[name] for name in names}

    fields = old.keys()
    if fields == {"rings", "grams", "head", "count"}:  # a mixer's secants
        return {"ring": _ring(old["rings"], old["head"], old["count"]), "grams": old["grams"]}
    if fields == {"secants", "anchor", "beta", "retreat", "extent"}:  # mixers.Auto
        return pick("secants", "anchor", "beta", "extent") | _new_parts_of_auto(old)
    if fields == {"changes", "responses", "distances", "head"}:  # trust.Auto
        count = np.any(old["changes"], axis=(-3, -2, -1)).sum(-1)
        return {"ring": _ring(pick("changes", "responses", "distances"), old["head"], count)}
    if fields >= {"frame", "point", "memory"} and "davidson" in _names(old["memory"]):
        memory = _phases_of_trust_auto(old["memory"], old["point"], old["frame"]["dual"])
        return old | {"memory": memory}
    if fields == {"densities", "focks", "errors", "count"}:  # Pulay and ADIIS
        size, rows = old["errors"].shape[-4], pick("densities", "focks", "errors")
        return _ring(rows, old["count"] % size, np.minimum(old["count"], size))
    if fields == {"steps", "changes", "curvatures", "spare", "filled"}:  # L-BFGS
        return _ring(pick("steps", "changes", "curvatures"), old["spare"], old["filled"])
    if fields == {"status", "point", "arc", "memory", "preconditioner", "watch", "method"}:
        return {"stopping" if name == "watch" else name: part for name, part in old.items()}
    return old


_RENAMED_IN_3 = {  # None stands for a field that has gone.
    "orbitals density fock energy residual_norm feasible": {"feasible": "idempotent"},
    "orbitals density feasible change respond": {"feasible": "idempotent"},
    "pairs phases rivals": {"rivals": "multistart"},
    "current descent check escape refill": {"check": "stability"},
    "walker builds paused held held_is_due spins_due_below sites": {
        "walker": "candidate",
        "held": "queued",
        "held_is_due": "queued_is_due",
    },
    "descent starting starts first_cost minima lowest eigenvalue stable cut_short guess fork "
    "guesses": {"fork": "branch_point", "guesses": None},
    "retreat wildness": {"wildness": "overshoot"},
    "secants anchor beta shift extent retries pursuit orthant known": {
        "pursuit": "monitor",
        "known": "recurrence",
    },
}


_EXTENDED_IN_3 = (
    "cell positions pseudopotentials magnetisation charge",
    "system basis temperature initial_magnetisation symmetry",
    "rotations translations signs images",
    "polarisability power bound_wavevector soft_wavevector spin_gain",
    "overlap energy guess span sites smearing",
)


_WEIGHTED_IN_2 = (
    "kpoints weights frequencies present",
    "sources rotations translations conjugated flipped weights representatives",
)


def _is_one_of(old: Fields, kinds: tuple[str, ...]) -> bool:
    return any(old.keys() == set(fields.split()) for fields in kinds)


def _to_format_3(old: Fields) -> Fields:
    """A mixing knows its start and its own secants. Other fields are new, or renamed."""
    if "anchor" in old and _names(old.get("secants")) == {"ring", "grams"}:  # a mixer's memory
        secants, zero = old["secants"], np.zeros_like(old["anchor"]["square"])
        first = old["anchor"] | {"square": zero - 1}  # unknown
        added = {"own": secants["ring"]["count"], "first": first, "cold_square": zero}
        old = old | {"secants": secants | added}
    if _is_one_of(old, _WEIGHTED_IN_2):
        shares = old["weights"] / old["weights"].min(-1, keepdims=True)  # Γ stands for itself alone
        old = old | {"multiplicities": np.rint(shares).astype(int), INCOMPLETE: True}
    if _is_one_of(old, _EXTENDED_IN_3):
        if old.get("smearing"):
            old = old | {"smearing": old["smearing"] | {INCOMPLETE: True}}
        return old | {INCOMPLETE: True}
    if old.keys() >= {"y", "mixer", "best", "milestone"}:
        return old | {"origin": np.stack([np.full_like(old["tol"], np.nan)] * 3, -1)}
    if old.keys() >= {"guess_shift", "first_radius"}:  # `trust.Auto`
        return old | {INCOMPLETE: True}
    if old.keys() >= {"subspace", "pending", "unsolved"}:  # its stability analysis
        trials = np.stack([np.zeros_like(old["pending"])] * 4, -2)
        return old | {"trials": trials, "has_neighbours": np.zeros_like(old["builds"], bool)}
    if old.keys() >= {"ldos", "eigensolver_error"}:  # `Bands`
        return old | {"level_shift": np.zeros_like(old["change"])}
    if old.keys() == {"grid"} and "reciprocal" in _names(old["grid"]):  # `LongWaves`
        return old | {INCOMPLETE: True}
    for fields, names in _RENAMED_IN_3.items():
        if old.keys() == set(fields.split()):
            return {new: part for name, part in old.items() if (new := names.get(name, name))}
    return old


_STEPS = (_to_format_2, _to_format_3)
VERSION = len(_STEPS) + 1
