import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from ase.build import bulk

import scfjax
from scfjax import CheckpointError, MemoryLimitError, ksdft, mixers, ofdft, trust
from scfjax.core.derivatives.tuning import convergence_area
from scfjax.interop.ase import system as system_of
from scfjax.studies.tuning.ensemble import Ensemble
from scfjax.studies.tuning.parameters import Parameters
from tests import families

# Simple mixing on the residual b - λy is fastest at β = 2/(λ_min + λ_max).
RATES = [np.array([1.0, 2.0, 3.0]), np.array([1.0, 1.5, 2.5, 3.0])]
BEST = 0.5


def relax(rates, mixer, **options):
    start = jnp.zeros(len(rates))
    return scfjax.root_find(lambda y, _: 1 - rates * y, mixer, start, tol=1e-6, **options)


def evaluations(rates, beta):
    norms = [np.linalg.norm((1 - beta * rates) ** n) for n in range(500)]
    return 1 + np.argmax(np.array(norms) <= 1e-6)


def tune(*args, **options):
    return scfjax.tune(*args, progress=False, **options)


def test_it_finds_the_best_beta_from_one_that_diverges(capsys):
    tuned = scfjax.tune(relax, mixers.Linear(0.9), RATES[:1], validate={"other": RATES[1]})
    assert tuned.solver.beta == pytest.approx(BEST, rel=0.03)
    assert tuned.counts == [evaluations(RATES[1], tuned.solver.beta)]
    assert np.isinf(tuned.history["counts"][0]) and tuned.leaves == (".beta",)
    assert tuned.history["cost"][-1] == pytest.approx(evaluations(RATES[0], BEST), rel=0.15)
    assert "Round 40/40" in capsys.readouterr().err


@pytest.mark.thorough
def test_members_with_a_nan_or_a_huge_gradient_do_not_steer():
    def solve(problem, beta, **options):
        rates, kick = problem
        beta += kick * (beta - jax.lax.stop_gradient(beta)) + 0 * jnp.sqrt(0 * beta + abs(kick - 1))
        return relax(rates, mixers.Linear(beta), **options)

    problems = [(RATES[0], kick) for kick in (0.0, 0.0, 0.0, 0.0, 1.0, -1e9)]
    tuned = tune(solve, 0.1, problems, validate=problems[:1])
    assert type(tuned.solver) is float and tuned.solver == pytest.approx(BEST, rel=0.15)
    assert (tuned.history["dropped"] == 1).all()


class Magnet(eqx.Module):
    def is_right(self, solution):
        return solution.value > 0.5


@pytest.mark.thorough
@pytest.mark.parametrize("problem", [None, Magnet()])
def test_a_quick_way_to_another_fixed_point_is_refused(problem):
    """m = tanh 2m has the roots 0 and ±0.96. This optimiser moves the start from 0.3 to below 0."""

    def solve(_, start, **options):
        return scfjax.fixed_point(lambda m, _: jnp.tanh(2 * m), mixers.Linear(), start, **options)

    given = np.array(0.3)
    jump = optax.stateless_with_tree_map(lambda _, u: -5.35 - u)
    tuned = tune(solve, given, [problem], optimiser=jump, rounds=1)
    start = Parameters(given, None).solver({"": -5.35})
    assert solve(None, start).value < 0
    assert solve(None, start).stats["num_evals"] < tuned.history["counts"][0]
    assert tuned.solver is given and np.isinf(tuned.history["counts"][1])


@pytest.mark.thorough
def test_a_checkpoint_gives_the_unbroken_tuning(tmp_path):
    path, noisy = tmp_path / "tuning.npz", optax.chain(optax.adam(0.2), optax.add_noise(0.1, 0, 0))
    problems = [factor * RATES[0] for factor in (0.8, 1, 1.2)]
    options = {"optimiser": noisy, "batch_size": 2}
    whole = tune(relax, mixers.Linear(0.1), problems, rounds=6, **options)
    for rounds in (3, 6):
        joined = tune(
            relax, mixers.Linear(0.1), problems, rounds=rounds, checkpoint=path, **options
        )
    assert eqx.tree_equal(vars(joined), vars(whole)) and whole.round == 6
    with pytest.raises(CheckpointError, match="another optimiser"):
        tune(relax, mixers.Linear(0.1), problems, checkpoint=path, batch_size=2)
    with pytest.raises(CheckpointError, match="another solver"):
        tune(relax, mixers.Linear(0.2), problems, checkpoint=path, **options)


@pytest.mark.thorough
def test_a_line_search_gets_its_costs():
    tuned = tune(relax, mixers.Linear(0.05), RATES[:1], optimiser=optax.lbfgs(), rounds=4)
    assert tuned.solver.beta == pytest.approx(BEST, rel=0.03)


def network(seed=0):
    return eqx.nn.MLP("scalar", "scalar", 8, 1, jax.nn.tanh, key=jax.random.key(seed))


def from_learned_start(rates, solver, **options):
    start = jax.vmap(solver[0])(rates)
    return scfjax.root_find(lambda y, _: 1 - rates * y, solver[1], start, tol=1e-3, **options)


@pytest.mark.thorough
def test_a_better_start_is_rewarded():
    problems = list(np.random.default_rng(0).uniform(1, 3, (24, 3)))
    solver = network(), mixers.Linear(0.3)
    tuned = tune(from_learned_start, solver, problems, where=lambda s: s[0], batch_size=20)
    rates = np.linspace(1, 3, 9)
    assert np.abs(jax.vmap(tuned.solver[0])(rates) - 1 / rates).mean() < 0.05
    assert tuned.solver[1].beta == 0.3
    assert tuned.counts.sum() < 0.6 * tuned.history["counts"][0].sum()


def test_a_network_is_saved_without_its_code(tmp_path):
    path, mixer = tmp_path / "mine.npz", mixers.Auto(5, preconditioner=network())
    scfjax.save(path, mixer)
    with jax.enable_x64(False):
        like = mixers.Auto(preconditioner=network(1))
    assert eqx.tree_equal(jax.device_get(mixer), scfjax.load(path, like=like))
    other = eqx.tree_at(lambda m: m.preconditioner.activation, like, jax.nn.relu)
    with pytest.raises(CheckpointError, match="tanh.*relu"):
        scfjax.load(path, like=other)
    scfjax.save(path, (jnp.tanh, 1.0))
    with pytest.raises(CheckpointError, match="tanh.*sin"):
        scfjax.load(path, like=(jnp.sin, 1.0))


class Mine(eqx.Module):
    share: jax.Array = scfjax.number(0.5, low=0, high=1)
    shift: jax.Array = scfjax.number(0.0, low=0, closed=True)
    plain: float = 2.0
    absent: float | None = None
    size: int = 3
    parts: tuple = ()

    def __check_init__(self):
        if self.plain < -1:
            raise ValueError


def test_only_the_solvers_own_numbers_and_weights_are_chosen():
    system = families.aluminium(6)
    data = system, system.grid, system.grid.q_squared, ksdft.Polarisable(ksdft.Problem(system))
    layers = eqx.nn.Conv1d(1, 1, 3, key=jax.random.key(0)), eqx.nn.Dropout(0.5)
    solver = Mine(parts=(*data, *layers))
    own = [".share", ".shift", ".plain"]
    response = [f".parts[3].response.{name}" for name in [*vars(ksdft.Response())][:-1]]
    weights = [".parts[4].weight", ".parts[4].bias"]
    assert list(Parameters(solver, None).start) == own + response + weights
    assert list(Parameters(solver, lambda s: (s.shift, s.parts[3])).start) == own[1:2] + response
    assert list(Parameters(solver, lambda s: s.parts[2]).start) == [".parts[2]"]
    assert list(Parameters(Mine(), eqx.is_array).start) == own[:2]
    assert list(Parameters((Mine(), 1.0), (False, True)).start) == ["[1]"]
    for where in (lambda s: s.absent, lambda s: s.size):
        with pytest.raises(ValueError, match="no real number"):
            Parameters(solver, where)


def test_numbers_stay_within_their_ranges():
    with pytest.raises(ValueError, match=r"`share` must lie in \(0, 1\)"):
        Mine(share=1.0)
    parameters = Parameters(Mine(), None)
    start = parameters.start
    assert eqx.tree_equal(parameters.solver(start), Mine(), typematch=True)
    up, down = (parameters.confine(start, dict.fromkeys(start, u)) for u in (30.0, -30.0))
    high, low = parameters.solver(up), parameters.solver(down)
    assert 0 < low.share < 1e-3 and 0.999 < high.share < 1
    assert low.shift == 0 < high.shift
    assert low.plain == 2 < high.plain  # since the module's own check refuses the move
    here, step = dict.fromkeys(start, 0.3), 1e-6
    slopes = parameters.pull_back(dict.fromkeys(start, 1.0), here)
    before, after = parameters.values(here), parameters.values(dict.fromkeys(start, 0.3 + step))
    for name, slope in slopes.items():
        assert slope == pytest.approx((after[name] - before[name]) / step, rel=1e-4)


def test_each_step_costs_its_price_until_convergence():
    history = {"residual_norm": jnp.exp(jnp.array([5.0, 3, 2, jnp.nan]))}
    prices = jnp.array([1, 10, 100, 1000])
    for result, last in ((scfjax.RESULTS.converged, 0), (scfjax.RESULTS.stalled, 1500)):
        solution = scfjax.Solution(None, result, history, {"num_steps": 3}, None, {})
        assert convergence_area(solution, 1.0, prices) == pytest.approx(4.5 + 25 + 150 + last)


def test_a_bucket_compiles_once_in_chunks_that_fit():
    shapes = []

    def total(shared, problem):
        shapes.append(problem.shape)
        return shared * problem.sum()

    problems = [np.full(2 + i % 2, float(i)) for i in range(41)]
    ensemble = Ensemble(problems, total, lambda _: 100, 41, memory_limit=800)
    for chosen in (range(41), [3, 8, 40]):
        assert ensemble.map(np.array(2.0), chosen) == [2 * problems[i].sum() for i in chosen]
    assert shapes == [(2,), (3,)]
    with pytest.raises(MemoryLimitError):
        Ensemble(problems, total, lambda _: 100, 41, memory_limit=99)


def with_too_few_bands(*args, **options):
    return scfjax.Solution.of(relax(*args, **options), result=scfjax.RESULTS.too_few_bands)


def test_refusals(monkeypatch):
    mixer = mixers.Linear()
    for error, words, arguments, options in [
        (ValueError, "no numbers", (relax, mixers.Auto(), RATES), {}),
        (TypeError, "list", (relax, mixer, RATES[0]), {}),
        (ValueError, "`validate`", (relax, mixer, RATES), {"validate": []}),
        (TypeError, "`where`", (relax, mixer, RATES), {"where": "beta"}),
        (TypeError, "`where`", (relax, mixer, RATES), {"where": ()}),
        (ValueError, "one number", (relax, mixer, RATES), {"count": lambda sol: sol.value}),
        (ValueError, "any solver.*num_bands", (with_too_few_bands, mixer, RATES[:1]), {}),
        (TypeError, "optax", (relax, mixer, RATES), {"optimiser": "adam"}),
        (ValueError, "`count`", (relax, mixer, RATES), {"count": "num_ffts"}),
        (TypeError, "options", (lambda p, s: relax(p, s), mixer, RATES), {}),
        (TypeError, "options", (lambda p, s, **_: relax(p, s), mixer, RATES[:1]), {}),
    ]:
        with pytest.raises(error, match=words):
            tune(*arguments, **options)
    monkeypatch.setitem(sys.modules, "optax", None)
    with pytest.raises(ModuleNotFoundError, match="extra `tune`"):
        tune(relax, mixer, RATES)


@pytest.mark.slow
def test_a_higher_energy_is_a_wrong_state():
    def solve(_, start, **options):
        well = lambda y: (y**2 - 1) ** 2 + 0.1 * y  # noqa: E731
        sol = scfjax.root_find(
            lambda y, _: -jax.grad(well)(y), mixers.Linear(0.05), start, **options
        )
        return sol.of(sol, energy=well(sol.value))

    jump = optax.stateless_with_tree_map(lambda _, u: -5.4 * jnp.sign(given) - u)
    for given, is_lower in ((0.3, True), (-0.3, False)):
        tuned = tune(solve, given, [None], optimiser=jump, rounds=1)
        assert np.isfinite(tuned.history["counts"][1]) == is_lower


@pytest.mark.slow
def test_trust_auto_is_judged_with_its_stability_analysis():
    def solve(scale, solver, **options):
        problem = trust.Problem(np.eye(6), 6, lambda d: scale * families.chain_energy(d))
        return trust.minimise(problem, solver, **options)

    tuned = tune(solve, trust.Auto(first_radius=0.01), [1.0, 2.0], rounds=20)
    found = [solve(scale, tuned.solver) for scale in (1.0, 2.0)]
    assert all(sol.stable for sol in found)
    assert tuned.counts.tolist() == [sol.stats["num_evals"] for sol in found]
    assert tuned.counts.sum() < tuned.history["counts"][0].sum()


@pytest.mark.slow
def test_ofdft_counts_ffts():
    def solve(system, solver, **options):
        return ofdft.minimise(system, ofdft.WT(), solver, **options)

    atoms = bulk("Al").repeat((1, 1, 4))
    atoms.rattle(0.2, 0)
    system, plain = system_of(atoms, grid=(8, 8, 32)), ofdft.preconditioners.VonWeizsacker()
    tuned = tune(solve, ofdft.LBFGS(plain), [system], rounds=20)
    assert tuned.counts == solve(system, tuned.solver).stats["num_ffts"]
    assert tuned.counts < 0.8 * tuned.history["counts"][0]


_ELSEWHERE = """
from ase.build import bulk
import scfjax
from scfjax import ksdft, mixers
from scfjax.interop.ase import KohnSham

given = mixers.Linear(0.2, preconditioner=ksdft.Kerker())
for mixer in (given, scfjax.load("mine.npz", like=given)):
    atoms = bulk("Mg", "fcc", a=4.5)
    settings = {"pseudopotentials": "gth-lda-q2", "orbital_cutoff": 80, "kpts": (2, 2, 2)}
    atoms.calc = KohnSham(mixer=mixer, **settings)
    print(atoms.get_potential_energy(), atoms.calc.solution.stats["num_evals"])
"""


@pytest.mark.slow
def test_a_tuned_mixer_serves_another_element_in_another_process(tmp_path):
    problem = ksdft.Problem(families.aluminium(10), kpoints=(2, 2, 2), num_bands=8)
    given = mixers.Linear(0.2, preconditioner=ksdft.Kerker(problem.system))
    scfjax.save(tmp_path / "mine.npz", tune(ksdft.solve, given, [problem], rounds=20).solver)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output(
        [sys.executable, "-c", _ELSEWHERE], cwd=tmp_path, env=environment
    )
    energy, before, same, after = map(float, output.split())
    assert same == pytest.approx(energy, abs=1e-5) and after < 0.5 * before
