import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core.primitives import fft_p
from jax.interpreters import mlir

import scfjax
from scfjax import ofdft
from scfjax.ofdft.preconditioners import NAMES
from scfjax.planewave import System
from tests.reference import system_and_functional
from tests.systems import small_crystal

SYSTEM = small_crystal()
DIRECTIONS = (ofdft.LBFGS, ofdft.ConjugateGradient, ofdft.TruncatedNewton)


@functools.cache
def ground_state():
    return ofdft.minimise(SYSTEM, ofdft.WT(), tol=1e-9)


def check(solver, **options):
    sol = ofdft.minimise(SYSTEM, ofdft.WT(), solver, **options)
    assert sol.energy == pytest.approx(float(ground_state().energy), abs=1e-9)
    assert SYSTEM.grid.integrate(sol.density) == pytest.approx(6, abs=1e-11)
    assert np.all(np.diff(sol.history["energy"][: sol.stats["num_steps"]]) < 1e-12)
    return sol


def combinations():
    """Every pair; the quick suite takes each preconditioner once."""
    for i, name in enumerate(NAMES):
        for j, direction in enumerate(DIRECTIONS):
            quick = i % 3 == j and (name == "TFvW+J (CG)" or "CG" not in name)
            yield pytest.param(direction, name, marks=[pytest.mark.slow] * (not quick))


@pytest.mark.thorough
@pytest.mark.parametrize(("direction", "name"), list(combinations()))
def test_each_preconditioner_works_with_each_direction(direction, name):
    sol = check(direction(name), max_steps=5000 if name == "J (CG)" else 500)
    if name in ("L0", "L0+J0", "TF0vW", "TF0vW+J0"):
        assert sol.stats["num_ffts"] < 200  # with none, over 300


@pytest.mark.thorough
@pytest.mark.parametrize(
    "solver",
    [
        ofdft.ConjugateGradient(None, "hager-zhang", 20, ofdft.Wolfe(c2=0.1, on="energy")),
        ofdft.TruncatedNewton(multiplier_update="adaptive"),
        pytest.param(ofdft.TruncatedNewton(multiplier_update="outer"), marks=pytest.mark.slow),
    ],
)
def test_variants(solver):
    stats = check(solver).stats
    assert stats["num_search_steps"] == stats["num_evals"] - 1 >= stats["num_iterations"]
    assert (stats["num_inner"] > 0) == isinstance(solver, ofdft.TruncatedNewton)


def test_driven_steps_are_the_looped_ones():
    problem, solver = ofdft.problem(SYSTEM, ofdft.WT()), ofdft.Auto()
    state, norms = solver.init(problem, tol=1e-9), []
    while state.status.running:
        state = solver.step(problem, state)
        norms.append(state.status.metrics["residual_norm"])
    looped = ground_state()
    assert len(norms) == looped.stats["num_steps"]
    # The two compilations round the float32 directions differently.
    np.testing.assert_allclose(norms, looped.history["residual_norm"][: len(norms)], rtol=1e-3)
    np.testing.assert_allclose(state.point.phi, looped.value, atol=1e-12)


def test_energy_criterion_and_restart_from_a_solution():
    sol = ofdft.minimise(SYSTEM, ofdft.WT(), energy_tol=1e-5)
    changes = np.abs(np.diff(sol.history["energy"][: sol.stats["num_steps"]]))
    assert changes[-3:].max() < 1e-5 < changes[-4]
    assert ofdft.minimise(SYSTEM, ofdft.WT(), y0=ground_state().value).stats["num_evals"] == 1


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("functional", "solver"),
    [
        (ofdft.Functional(ofdft.WGC99(), "PBE"), ofdft.LBFGS(ofdft.preconditioners.Screened())),
        (ofdft.WT(beta=0.8), ofdft.TruncatedNewton("TFvW+J (CG)")),
        pytest.param(ofdft.HC(rungs=8), ofdft.ConjugateGradient(), marks=pytest.mark.slow),
    ],
)
def test_fft_count_is_what_runs(functional, solver):
    """Every FFT that survives compilation is made to report to the host."""
    executed = []

    def on_host(x, kind, lengths):
        executed.append(math.prod(x.shape[:-3]) * math.prod(lengths))
        return (np.fft.rfftn if kind == "RFFT" else np.fft.irfftn)(x, lengths, (-3, -2, -1))

    def reporting(x, *, fft_type, fft_lengths):
        out = jax.eval_shape(lambda x: jax.lax.fft(x, fft_type, fft_lengths), x)
        callback = functools.partial(on_host, kind=fft_type.name, lengths=fft_lengths)
        return jax.pure_callback(callback, out, x)

    chain = [[2.7 * (i % 2), 2.7 * (i % 2), 3.7 * i] for i in range(16)]
    system = System(np.diag([5.4, 5.4, 60]), chain, ["Al"] * 16, grid=(6, 6, 56))
    solve = jax.jit(lambda s: ofdft.minimise(s, functional, solver, max_steps=4, throw=False).stats)
    rule = ((fft_p, mlir.lower_fun(reporting, multiple_results=False)),)
    parameters = mlir.LoweringParameters(override_lowering_rules=rule)
    stats = solve.trace(system).lower(_private_parameters=parameters).compile()(system)
    assert stats["num_ffts"] == math.ceil(sum(executed) / system.grid.size) > 60


def test_new_numbers_do_not_recompile(caplog):
    ground_state()
    other = small_crystal().scaled(1.01)
    with jax.log_compiles():
        ofdft.minimise(other, ofdft.WT(alpha=0.8), tol=1e-5)
    assert "Compiling jit(_" not in caplog.text


def test_float32_converges_and_says_when_it_cannot():
    single = eqx.tree_at(
        lambda s: (s.cell, s.positions), SYSTEM, replace_fn=lambda x: x.astype(np.float32)
    )
    sol = ofdft.minimise(single, ofdft.WT())
    assert sol.value.dtype == jnp.float32
    assert sol.energy == pytest.approx(float(ground_state().energy), abs=2e-5)
    with pytest.raises(scfjax.ConvergenceError, match="jax_enable_x64"):
        ofdft.minimise(single, ofdft.WT(), tol=1e-10)


def test_running_out_of_steps_keeps_the_best_iterate_and_shows_progress():
    rows = []
    with pytest.raises(scfjax.ConvergenceError, match="max_steps") as caught:
        ofdft.minimise(SYSTEM, ofdft.WT(), max_steps=3, progress=rows.append)
    jax.effects_barrier()
    sol = caught.value.solution
    assert sol.result == scfjax.RESULTS.max_steps_reached and not sol.converged
    assert [row["step"] for row in rows] == [1, 2, 3]
    assert rows[-1]["energy"] == pytest.approx(float(sol.energy), abs=1e-12)


@pytest.mark.thorough
def test_a_collapse_gives_no_energy():
    wire = system_and_functional("gnh-al4-wire/WGC99-vac")[0]
    sol = ofdft.minimise(wire, ofdft.WGC99(reference_density=0.002), throw=False)
    assert sol.result == scfjax.RESULTS.collapsed and "reference_density" in sol.message
    assert np.isnan(sol.energy) and np.isnan(sol.terms["kinetic"])


def test_bad_options_are_refused():
    with pytest.raises(scfjax.MemoryLimitError, match="memory_limit"):
        ofdft.minimise(small_crystal(grid=(4000, 4000, 4000)))
    with pytest.raises(scfjax.MemoryLimitError):
        ofdft.minimise(SYSTEM, memory_limit=1e4)
    with pytest.raises(ValueError, match="starting φ has shape"):
        ofdft.minimise(SYSTEM, ofdft.WT(), y0=np.ones((3, 3, 3)))
    with pytest.raises(ValueError, match="L0"):
        ofdft.LBFGS("Lindhard")
    with pytest.raises(ValueError, match="c2 - c1"):
        ofdft.Wolfe(c1=0.5, c2=0.1)
    with pytest.raises(TypeError, match="solver"):
        ofdft.minimise(SYSTEM, solver=ofdft.Auto)
