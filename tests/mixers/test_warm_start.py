"""`warm_start` for fixed points: along a path, after a jump, in a scan, and in one's own loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import mixers, problems
from scfjax.core.algebra import tree
from scfjax.mixers.auto import products

RATES, Y0 = np.repeat([0.02, 0.1, 0.3, 0.7, 1.2, 1.8], 5), np.zeros(30)
FORCE = np.random.default_rng(0).normal(size=30)
MIXERS = [
    mixers.Anderson(),
    mixers.Broyden1(),
    mixers.Broyden2(),
    mixers.Multisecant(group_size=3),
    mixers.EirolaNevanlinna(),
    mixers.MSBB(),
    mixers.MSGB(),
    mixers.MSR1(),
    mixers.Johnson(),
    mixers.VanderbiltLouie(),
]


def stiff(y, load):
    return y - RATES * y + load * FORCE - 1e-9 * y**3


def count(sol):
    return int(sol.stats["num_evals"])


def path(fn, mixer, y0, values, **options):
    """The counts with the history, and from the last value alone. The answers must agree."""
    sol, counts = scfjax.fixed_point(fn, mixer, y0, values[0], **options), []
    for value in values[1:]:
        plain = scfjax.fixed_point(fn, mixer, sol.value, value, **options)
        sol = scfjax.fixed_point(fn, mixer, y0, value, warm_start=sol, **options)
        np.testing.assert_allclose(sol.value, plain.value, atol=1e-5)
        counts.append((count(sol), count(plain)))
    return np.array(counts)


@pytest.mark.parametrize("jit", [True, False])
def test_the_history_saves_most_of_a_stiff_path(jit):
    warm, plain = path(stiff, None, Y0, np.linspace(1, 1.008, 9), jit=jit).sum(0)
    assert warm < 0.4 * plain


@pytest.mark.slow
@pytest.mark.parametrize("mixer", MIXERS, ids=lambda mixer: type(mixer).__name__)
def test_the_published_mixers_gain_too_and_lose_little_on_a_jump(mixer):
    counts = path(stiff, mixer, Y0, [1.0, 1.001, 1.002, 1.003, -3.0], max_steps=2000)
    assert counts[:3, 0].sum() < counts[:3, 1].sum()
    assert counts[3, 0] <= counts[3, 1] + 2


def h_equation(y, albedo):
    return tree.replace(problems.Chandrasekhar(40), albedo=albedo).fn(y)


@pytest.mark.thorough
def test_a_curved_path_costs_no_more_and_a_jump_at_most_two():
    counts = path(h_equation, None, np.ones(40), [*np.linspace(0.99, 0.95, 9), 0.3, 0.999])
    assert counts[:8, 0].sum() < counts[:8, 1].sum()
    assert np.all(counts[8:, 0] <= counts[8:, 1] + 2)


def drive(mixer, residual, y, state):
    points = [y]
    while np.linalg.norm(r := residual(y)) > 1e-8 and len(points) < 100:
        y, state = mixer.step(y, r, state)
        points.append(y)
    return points, state


@pytest.mark.parametrize("large", [False, True])
def test_in_a_loop_of_ones_own_each_secant_is_of_one_map(large, monkeypatch):
    """A large history has its inner products inferred, which must notice the move."""
    monkeypatch.setattr(products, "_LARGE", 0 if large else 2**22)
    mixer = mixers.Auto(21 + large)
    first, state = drive(mixer, lambda y: FORCE - RATES * y, Y0, mixer.init(Y0))
    y, state = first[-1], mixer.warm_start(first[-1], state)
    second, state = drive(mixer, lambda y: 1.01 * FORCE - RATES * y, y, state)
    # The last digits come at the level of rounding, so the count varies from 4 to 11 with that.
    before, after = (np.linalg.norm(1.01 * FORCE - RATES * y) for y in second[:2])
    assert after < before / 100 and len(second) <= len(first) / 2
    np.testing.assert_allclose(second[-1], 1.01 * FORCE / RATES, atol=1e-6)
    ring = state.memory.secants.ring
    steps, changes = (ring.rows[name][ring.in_use] for name in "xf")
    assert len(steps) > len(second)
    np.testing.assert_allclose(changes, -RATES * steps, atol=1e-12)


def test_a_changed_jacobian_behind_a_small_residual_costs_one_evaluation():
    mixer, answer = mixers.Auto(21), FORCE / RATES
    _, state = drive(mixer, lambda y: FORCE - RATES * y, Y0, mixer.init(Y0))

    def residual(y):
        return 3 * RATES[::-1] * (1.001 * answer - y)

    warm, _ = drive(mixer, residual, answer, mixer.warm_start(answer, state))
    plain, _ = drive(mixer, residual, answer, mixer.init(answer))
    np.testing.assert_allclose(warm[2], plain[1], rtol=1e-12)
    np.testing.assert_allclose(warm[-1], 1.001 * answer, atol=1e-6)


def root(y, shift):
    return shift + jnp.sqrt(y - shift)


@pytest.mark.parametrize("jit", [True, False])
def test_y0_serves_after_a_failure_or_where_the_map_has_no_value(jit):
    def solve(shift, **options):
        return scfjax.fixed_point(root, None, 9.0, shift, jit=jit, throw=False, **options)

    fresh = solve(5.0)
    for earlier, more in ((solve(0.0), 1), (solve(10.0), 0)):
        sol = solve(5.0, warm_start=earlier)
        assert sol.value == pytest.approx(6.0) and count(sol) == count(fresh) + more


@pytest.mark.thorough
def test_a_solution_is_the_carry_of_a_scan_under_vmap_and_grad():
    def end_of_path(rate):
        def move(sol, step):
            sol = scfjax.fixed_point(stiff, None, Y0, 1 + rate * step, warm_start=sol)
            return sol, sol.stats["num_evals"]

        first = scfjax.fixed_point(stiff, None, Y0, 1.0)
        sol, counts = jax.lax.scan(move, first, jnp.arange(1, 4))
        return sol.value[-1], counts / first.stats["num_evals"]

    slopes, shares = jax.jit(jax.vmap(jax.grad(end_of_path, has_aux=True)))(jnp.array([1e-4, 1e-3]))
    np.testing.assert_allclose(slopes, 3 * FORCE[-1] / RATES[-1], rtol=1e-5)
    assert shares.max() < 0.5


def test_it_comes_from_a_file_and_a_misfit_is_named(tmp_path):
    first = scfjax.fixed_point(stiff, None, Y0, 1.0)
    scfjax.save(tmp_path / "first.npz", first)
    loaded = scfjax.load(tmp_path / "first.npz")
    one, other = (scfjax.fixed_point(stiff, None, Y0, 1.01, warm_start=x) for x in (first, loaded))
    np.testing.assert_array_equal(one.value, other.value)
    with pytest.raises(ValueError, match="`warm_start` does not fit.*Auto"):
        scfjax.fixed_point(stiff, mixers.Anderson(), Y0, 1.0, warm_start=first)
    with pytest.raises(ValueError, match="value of `warm_start`"):
        scfjax.fixed_point(root, None, 9.0, 0.0, warm_start=first)
    with pytest.raises(TypeError, match="must be a Solution"):
        scfjax.fixed_point(stiff, None, Y0, 1.0, warm_start=first.value)
