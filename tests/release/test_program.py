"""Every option of every released solve has its effect, and released base classes still extend."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import mixers, ofdft
from tests.families import FAMILIES, mixing, orbital_free

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize("name", FAMILIES)
def test_the_shared_options(name):
    rows = []
    options = {"adjoint": scfjax.Implicit(1e-8, 100), "progress": rows.append, "max_steps": 3}
    part = FAMILIES[name](tol=1e-9, resume=None, throw=False, **options)
    jax.effects_barrier()
    assert [row["step"] for row in rows] == [1, 2, 3] and not part.converged
    with pytest.raises(scfjax.ConvergenceError) as caught:
        FAMILIES[name](tol=1e-9, throw=True, **options)
    assert caught.value.solution.stats["num_evals"] == 3
    with pytest.raises(TypeError, match="tolerance"):
        FAMILIES[name](tolerance=1e-9)


class Halving(ofdft.AbstractSearch):
    def init(self, dtype):
        return jnp.int32(0)

    def step(self, trial, state):
        return trial.angle / 2, trial.change <= trial.noise, state > 10, state + 1


class Momentum(ofdft.AbstractMinimiser):
    """Overrides each of the hooks."""

    preconditioner: ofdft.preconditioners.AbstractPreconditioner = ofdft.preconditioners.Response()
    search: ofdft.AbstractSearch = Halving()

    def init_memory(self, phi):
        return {"trials": jnp.int32(0), "last": jnp.zeros_like(phi)}

    def record_trial(self, memory, old, new, accepted):
        return memory | {"trials": memory["trials"] + 1}

    def direction_memory(self, memory):
        return memory["last"]

    def with_direction_memory(self, memory, update):
        return memory | {"last": update}

    def direction(self, problem, local, memory):
        assert isinstance(local, ofdft.Neighbourhood)
        vector, ffts = local.precondition(-local.point.gradient)
        return ofdft.Direction(vector + 0.01 * memory["last"], vector, ffts)


def test_a_minimiser_and_a_search_of_ones_own():
    sol = orbital_free(Momentum())
    assert sol.state.memory["trials"] == sol.stats["num_evals"]
    assert jnp.any(sol.state.memory["last"] != 0)
    assert sol.energy == pytest.approx(float(orbital_free().energy), abs=1e-9)


@pytest.mark.parametrize("kind", [mixers.RankRevealingQR, mixers.TruncatedSVD, mixers.Tikhonov])
def test_the_least_squares_solvers_on_their_own(kind):
    matrix, rhs = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([[1.0, 0.0], [2.0, 1.0]])
    for b in (rhs, rhs[:, 0]):
        found = kind().solve(jnp.array(matrix), jnp.array(b))
        np.testing.assert_allclose(found, np.linalg.solve(matrix, b), atol=1e-9)
    assert mixing(mixers.Anderson(least_squares=kind(1e-9))).converged


def test_a_map_with_a_rule_for_reverse_mode_only():
    @jax.custom_vjp
    def cos(x):
        return jnp.cos(x)

    cos.defvjp(lambda x: (jnp.cos(x), x), lambda x, g: (-jnp.sin(x) * g,))

    def solve(a, cos):
        return scfjax.fixed_point(lambda y, a: a * cos(y), None, jnp.zeros(2), a).value[0]

    y = float(solve(1.0, jnp.cos))
    assert jax.grad(solve)(1.0, cos) == pytest.approx(y / (1 + np.sin(y)), rel=1e-7)
