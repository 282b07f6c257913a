"""Each limited-memory method against its dense textbook form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import scfjax
from scfjax import mixers

N, BETA = 12, 0.4
RNG = np.random.default_rng(0)
MATRIX = np.eye(N) + 0.25 * RNG.normal(size=(N, N))
TARGET = RNG.normal(size=N)


def residual(x):
    return TARGET - MATRIX @ x + 0.1 * np.sin(x)


def iterates(mixer, steps=9, function=residual):
    x, xs = np.zeros(N), []
    state = mixer.init(x)
    for _ in range(steps):
        x, state = mixer.step(x, function(np.asarray(x)), state)
        xs.append(x)
    return np.array(xs)


def dense_inverse(pairs, group, update):
    """G from Eq. 31, group by group."""
    g = -BETA * np.eye(N)
    for start in range(0, len(pairs), group):
        x, f = np.transpose(pairs[start : start + group], (1, 2, 0))
        kind = update.removeprefix("hybrid-")
        if update.startswith("hybrid") and start:
            x0, f0 = np.transpose(pairs[start - x.shape[1] : start], (1, 2, 0))
            size = np.linalg.norm
            second = size(f.T @ f0) / size(f.T @ f) < size(x.T @ x0) / size(x.T @ g @ f)
            kind = "II" if second else "I"
        if kind.startswith("column"):
            units = np.eye(N)[np.argmax(abs(x if kind == "column-I" else f), axis=0)]
            tests = units @ g if kind == "column-I" else units
        else:
            tests = x.T @ g if kind == "I" else f.T
        g = g + (x - g @ f) @ np.linalg.solve(tests @ f, tests)
    return g


@pytest.mark.parametrize(
    ("probes", "history", "group", "update", "options"),
    [
        (False, 4, 1, "I", {}),
        (False, 4, 1, "II", {}),
        (False, 6, 2, "hybrid-I", {}),
        (False, 6, 3, "II", {"least_squares": mixers.TruncatedSVD()}),
        (False, 4, None, "II", {}),
        (False, 4, None, "II", {"least_squares": mixers.Tikhonov(1e-20), "period": 3}),
        (False, 4, None, "I", {}),
        (False, 10, 1, "column-I", {}),
        (False, 4, 1, "column-II", {}),
        (True, 3, 1, "hybrid-II", {}),
        (True, 3, None, "II", {}),
    ],
)
def test_fang_saad(probes, history, group, update, options):
    x, pairs, expected = np.zeros(N), [], []

    def remember(pair):
        if len(pairs) == history:
            del pairs[: group or 1]
        pairs.append(pair)

    def step(x):
        extrapolate = (len(expected) + 1) % options.get("period", 1) == 0
        g = dense_inverse(pairs if extrapolate else [], group or history, update)
        expected.append(x - g @ residual(x))
        return expected[-1]

    while len(expected) < 10:
        new = step(x)
        remember((new - x, residual(new) - residual(x)))
        x = step(x) if probes else new
    kind = mixers.EirolaNevanlinna if probes else mixers.Multisecant
    mixer = kind(BETA, history, group, update, restart=0, **options)
    np.testing.assert_allclose(iterates(mixer, 10), expected, atol=1e-8)


@pytest.mark.parametrize("kind", [mixers.Johnson, mixers.VanderbiltLouie])
def test_weighted_updates_minimise_their_functional(kind):
    weights, inverse = np.geomspace(1, 0.2, 10), kind is mixers.Johnson
    matrix = -np.eye(N) * (BETA if inverse else 1 / BETA)
    xs = [np.zeros(N)]
    for k in range(9):
        d, g = np.diff(xs, axis=0), np.diff([residual(x) for x in xs], axis=0)
        d, g = (g, d) if inverse else (d, g)
        w = (weights[:k][::-1] / np.linalg.norm(d, axis=1))[:, None]
        rows, targets = np.vstack([0.1 * np.eye(N), w * d]), np.vstack([0.1 * matrix.T, w * g])
        matrix = np.linalg.lstsq(rows, targets)[0].T
        xs.append(xs[-1] - (matrix if inverse else np.linalg.inv(matrix)) @ residual(xs[-1]))
    np.testing.assert_allclose(iterates(kind(BETA, 10, 0.1, weights)), xs[1:], atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "floor"), [(mixers.MSBB, None), (mixers.MSGB, None), (mixers.MSBB, 0.15)]
)
def test_marks_luke(kind, floor):
    size, xs, gs, shares = np.linalg.norm, [np.ones(N)], [], np.zeros(2)
    mixer = kind(history=3, blocks={"a": "interstitial", "b": "muffin tin"}, min_step_size=floor)
    y = {"a": xs[0][:5], "b": (xs[0][5:8], xs[0][8:])}
    state = mixer.init(y)
    for n in range(9):
        x, g = xs[-1], residual(xs[-1])
        gs.append(g)
        shares += np.array([size(g[:5]), size(g[5:])]) / size(g)
        omega = np.where(np.arange(N) < 5, np.sqrt(shares[1] / shares[0]), 1)
        if n == 0:
            change = max(size(g[:5]) / size(x[:5]), size(g[5:]) / size(x[5:]))
            sigma, predicted, unpredicted = 0.2 * (0.1 + np.exp(-2 * change)), 0, g
        else:
            s, dy = (np.array(xs[-4:-1]) - x).T, (np.array(gs[-4:-1]) - g).T
            psi = 1 / size(omega[:, None] * dy, axis=0)
            tests = (omega[:, None] ** 2 * (dy if kind is mixers.MSBB else -s) * psi).T
            z = psi * np.linalg.solve(tests @ dy * psi + 1e-4 * np.eye(psi.size), tests @ g)
            predicted, unpredicted = -s @ z, g - dy @ z
            sigma *= np.clip(size(omega * gs[-2]) / size(omega * g), 0.5, 2)
            sigma = min(sigma, 0.1 * size(omega * predicted) / size(omega * g), 0.2)
            sigma = max(sigma, floor or 0)
        xs.append(x + predicted + sigma * unpredicted)
        y, state = mixer.step(y, {"a": g[:5], "b": (g[5:8], g[8:])}, state)
        np.testing.assert_allclose(np.concatenate([y["a"], *y["b"]]), xs[-1], atol=1e-9)
        assert state.metrics["step_size"] == pytest.approx(sigma)


def test_anderson_is_gmres_on_a_linear_problem():
    found = iterates(mixers.Anderson(BETA, 12, restart=0), 8, lambda x: TARGET - MATRIX @ x)
    for k in range(1, 8):
        x = scipy.sparse.linalg.gmres(MATRIX, TARGET, rtol=0, restart=k, maxiter=1)[0]
        np.testing.assert_allclose(found[k], x + BETA * (TARGET - MATRIX @ x), atol=1e-10)


def test_the_factorisation_resolves_what_normal_equations_cannot():
    """Four residual changes with a condition number near 1e10, and a residual in their span."""
    basis = np.linalg.qr(RNG.normal(size=(N, 4)))[0]
    changes = basis @ np.diag([1, 1e-3, 1e-6, 1e-10]) @ RNG.normal(size=(4, 4))
    last = changes @ np.array([1.0, -2, 3, 1])
    fs = last - np.cumsum(np.vstack([np.zeros(N), changes.T[::-1]]), axis=0)[::-1]
    mixer = mixers.Anderson(BETA, 4, restart=0)
    state = mixer.init(np.zeros(N))
    for k, f in enumerate(fs):
        x = 1.0 * (np.arange(N) < k)
        proposal, state = mixer.step(x, f, state)
    np.testing.assert_allclose((x - proposal)[:4], [1, -2, 3, 1], atol=1e-3)


def test_a_restart_goes_back_to_the_older_iterate():
    mixer, x = mixers.Broyden2(BETA, 4, restart=0), np.zeros(N)
    state = mixer.init(x)
    x1, state = mixer.step(x, residual(x), state)
    x2, state = mixer.step(x1, residual(x1), state)
    careful = mixers.Broyden2(BETA, 4, restart=0.1)
    for bad in (100 * residual(x1), np.full(N, np.nan)):
        x3, after = careful.step(x2, bad, state)
        np.testing.assert_allclose(x3, x1 + BETA * residual(x1))
        assert after.metrics["history_size"] == 0


def table_three():
    """Class, group size, type, and the printed count."""
    yield from (("B", 1, kind, 71) for kind in ("II", "hybrid-I", "hybrid-II"))
    yield from (("B", 25, kind, 65) for kind in ("I", "II", "hybrid-I", "hybrid-II"))
    yield from (("E", 17, kind, 69) for kind in ("I", "II", "hybrid-I", "hybrid-II"))
    yield from [("B", None, "II", 65), ("B", 1, "I", 91), ("E", None, "II", 69), ("E", 1, "I", 115)]
    yield from [("E", 1, "II", 78), ("E", 1, "hybrid-I", 77), ("E", 1, "hybrid-II", 78)]


@pytest.mark.thorough
@pytest.mark.parametrize(("family", "group", "update", "printed"), list(table_three()))
def test_table_three(family, group, update, printed):
    problem = scfjax.problems.Bratu()
    kind, history = (mixers.Multisecant, 125) if family == "B" else (mixers.EirolaNevanlinna, 75)
    mixer = kind(5e-4, history, group, update, restart=0.1)

    def count(y0):
        return int(scfjax.root_find(problem.residual, mixer, y0, tol=1e-8).stats["num_evals"])

    if (update, group) != ("I", 1):
        assert count(problem.y0) == pytest.approx(printed, rel=0.03)
        return
    # Rounding alone moves a single count by a tenth or more.
    starts = 1e-15 * np.random.default_rng(0).normal(size=(9, 20, 20))
    assert np.median([count(y0) for y0 in starts]) == pytest.approx(printed, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "group", "update", "printed"),
    [
        *(("B", 1, *x) for x in (("II", 300), ("hybrid-I", 306), ("hybrid-II", 307))),
        *(("E", 1, *x) for x in (("II", 325), ("hybrid-I", 332), ("hybrid-II", 332))),
        *(("B", 100, kind, 273) for kind in ("II", "hybrid-I", "hybrid-II")),
        ("B", None, "II", 273),
        ("E", None, "II", 285),
    ],
)
def test_table_four(family, group, update, printed):
    problem = scfjax.problems.Bratu(100)
    kind, history = (mixers.Multisecant, 350) if family == "B" else (mixers.EirolaNevanlinna, 175)
    mixer = kind(2e-5, history, group, update, restart=0.3)
    sol = scfjax.root_find(problem.residual, mixer, problem.y0, tol=1e-6)
    assert int(sol.stats["num_evals"]) == pytest.approx(printed, rel=0.03)


@pytest.mark.parametrize("method", [mixers.TruncatedSVD(1e-8), mixers.RankRevealingQR(1e-8)])
def test_a_singular_fit_has_the_derivative_of_finite_differences(method):
    left, right, d_left, d_right = np.random.default_rng(1).normal(size=(4, 4, 2))

    def fit(t, method):
        return method.solve((left + t * d_left) @ (right + t * d_right).T, TARGET[:4])

    expected = (fit(1e-6, method) - fit(-1e-6, method)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacrev(fit))(0.0, method), expected, atol=1e-6)


def test_squarem_is_varadhan_and_rolands_cycle_and_speeds_em_up():
    em = scfjax.problems.PoissonMixture()
    fn, mixer = jax.jit(lambda y: em.fn(y)), mixers.SQUAREM()
    expected = y = jnp.array([0.3, 1.0, 2.5])
    state, longest = mixer.init(y), 1
    for _ in range(4):
        r, v = fn(expected) - expected, fn(fn(expected)) - 2 * fn(expected) + expected
        alpha = np.clip(np.linalg.norm(r) / np.linalg.norm(v), 1, longest)
        longest *= 4 if alpha == longest else 1
        expected = fn(expected + 2 * alpha * r + alpha**2 * v)
        for _ in range(3):
            y, state = mixer.step(y, fn(y) - y, state)
        np.testing.assert_allclose(y, expected, atol=1e-10)
    plain, fast = (
        scfjax.fixed_point(em.fn, m, y, max_steps=5000) for m in (mixers.Linear(1.0), mixer)
    )
    np.testing.assert_allclose(fast.value, plain.value, atol=1e-5)
    assert 10 * fast.stats["num_evals"] < plain.stats["num_evals"]
