"""Real solid harmonics r^l Y_lm. They are polynomials, and so smooth at the origin."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float


def solid_harmonics(highest: int, vectors: Float[Array, "points 3"]) -> list[Array]:
    """For each l up to `highest`, an array of m = -l to l by points."""
    x, y, z = vectors.T
    square, rows = x * x + y * y + z * z, [{0: jnp.ones_like(x)}]
    for n in range(highest):  # the usual recurrence, in Racah's normalisation
        last, before = rows[-1], rows[-2] if n else {}
        row = {
            m: ((2 * n + 1) * z * last[m] - math.sqrt(n * n - m * m) * square * before.get(m, 0))
            / math.sqrt((n + 1) ** 2 - m * m)
            for m in last
        }
        cosine, sine = last[n], last[-n] if n else 0
        factor = math.sqrt((2 * n + 1) / (2 * n + 2)) if n else 1
        row[n + 1], row[-n - 1] = factor * (x * cosine - y * sine), factor * (y * cosine + x * sine)
        rows.append(row)
    return [
        math.sqrt(len(row) / (4 * math.pi)) * jnp.stack([row[m] for m in sorted(row)])
        for row in rows
    ]
