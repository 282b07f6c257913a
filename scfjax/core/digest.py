"""A digest of data and of traced programs that is the same in every process."""

import enum
import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .devices import to_host


def digest(value: Any) -> str:
    """For a pytree of arrays, plain values and traced programs."""
    return _hash(*(_of_leaf(leaf) for leaf in jax.tree.leaves(value)))


def _hash(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _of_leaf(leaf: Any) -> str:
    if hasattr(leaf, "eqns"):
        return _hash(_of_program(leaf))
    if not hasattr(leaf, "dtype"):
        return re.sub(r"0x[0-9a-f]+", "", repr(leaf))
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    array = to_host(leaf)
    return _hash(str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest())


def _of_program(program: Any) -> list[str]:
    return _of_outputs(program, [str(i) for i in range(len(_inputs(program)))])


def _of_outputs(program: Any, inputs: list[str]) -> list[str]:
    """Each value's digest is that of the operation and the operands that made it.

    So the order of tracing, which can follow that of a set, does not count.
    """
    constants, program = getattr(program, "consts", ()), getattr(program, "jaxpr", program)
    known = {variable: f"constant {i}" for i, variable in enumerate(program.constvars)}
    known |= zip(program.constvars, map(_of_leaf, constants), strict=False)
    known |= zip(program.invars, inputs, strict=True)

    def read(variable: Any) -> str:
        return _of_leaf(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in program.eqns:
        results = _of_equation(equation, list(map(read, equation.invars)))
        known |= zip(equation.outvars, results, strict=True)
    return list(map(read, program.outvars))


def _of_equation(equation: Any, operands: list[str]) -> list[str]:
    name, params = equation.primitive.name, equation.params
    leaves = jax.tree.leaves({key: value for key, value in params.items() if key != "name"})
    inner = [leaf for leaf in leaves if hasattr(leaf, "eqns")]
    if name == "jit":
        return _of_outputs(inner[0], operands)
    if name == "while":
        first, second = params["cond_nconsts"], params["body_nconsts"]
        test = _of_outputs(params["cond_jaxpr"], operands[:first] + operands[first + second :])
        made = test, _of_outputs(params["body_jaxpr"], operands[first:])
    elif name == "cond":
        made = operands[0], [_of_outputs(branch, operands[1:]) for branch in inner]
    elif len(inner) == 1 and len(_inputs(inner[0])) == len(operands):
        made = _of_outputs(inner[0], operands)
    else:
        made = operands, list(map(_of_program, inner))
    leaves = [getattr(x, "label", x) for x in leaves]  # that of a function on the host
    settings = [x for x in leaves if isinstance(x, int | float | str | enum.Enum | np.dtype)]
    whole = _hash(name, settings, made)
    return [_hash(whole, i) for i in range(len(equation.outvars))]


def _inputs(program: Any) -> list[Any]:
    return getattr(program, "jaxpr", program).invars
