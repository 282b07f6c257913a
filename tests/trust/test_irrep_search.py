"""With free irreps, `Auto` leaves an aufbau state that is not the lowest, however it is called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from scfjax import trust

CORE = np.kron(np.eye(2), [[0, 0.2], [0.2, 3]]) + np.diag([0, 0, 0.5, 0.5])
LEVEL = np.linalg.eigvalsh(CORE)[0]
SOLVER = trust.Auto(history=6)


def energy(attraction, d):
    """One pair. In g it obeys the aufbau rule, but its attraction in u may outweigh the gap."""
    return 2 * jnp.vdot(CORE, d) - attraction * d[2, 2] ** 2 - 2 * jnp.sum(d[:2, 2:] ** 2)


def model(attraction, **options):
    function = jax.tree_util.Partial(energy, jnp.asarray(attraction))
    return trust.Problem(np.eye(4), 2, function, irreps="gguu", **options)


def lowest(attraction):
    """The energy and its slope, over the one angle within each irrep."""

    def in_u(angle):
        orbital = np.array([np.cos(angle), np.sin(angle)])
        return 2 * orbital @ CORE[2:, 2:] @ orbital - attraction * orbital[0] ** 4

    found = minimize_scalar(in_u, (-0.1, 0.1), tol=1e-12)
    return min((2 * LEVEL, 0), (found.fun, -(np.cos(found.x) ** 4)))


def test_it_searches_from_a_guess_and_stays_in_a_given_state():
    in_g = np.diag([1.0, 0, 0, 0])
    sol = trust.minimise(model(1.25), SOLVER)
    assert sol.stable and sol.energy == pytest.approx(lowest(1.25)[0]) and sol.energy < -0.2
    assert sol.stats["num_evals"] > sol.stats["num_steps"]
    for kept in (
        trust.minimise(model(1.25), SOLVER, in_g),
        trust.minimise(model(1.25, guess=in_g), SOLVER),
    ):
        assert kept.stable and kept.aufbau and kept.energy == pytest.approx(2 * LEVEL)


@pytest.mark.thorough
def test_so_it_does_under_jit_vmap_and_grad():
    both = jax.value_and_grad(lambda attraction: trust.minimise(model(attraction), SOLVER).energy)
    attractions = np.array([0.5, 1.25])
    found = jax.jit(jax.vmap(both))(attractions)
    np.testing.assert_allclose(np.transpose(found), list(map(lowest, attractions)), atol=1e-6)
