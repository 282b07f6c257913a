"""The timed work. Each row compiles, pauses until its turn, and then yields its figures.

`seconds` is the time of the work, and `answer` a number on which the device and the CPU must agree.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import scfjax
from scfjax.core import architecture
from scfjax.core.loop import solver_jit
from scfjax.ofdft.functional import as_functional
from scfjax.problems import Bratu

from . import models
from .stopwatch import median_time, pause, peak_gigabytes

_WGC99_FFTS = 16  # in an evaluation
_REPEATS = 5  # in a timed loop
_HISTORY = 8


def used_devices():
    """One accelerator, or all the CPU's devices."""
    return jax.devices() if jax.default_backend() == "cpu" else jax.devices()[:1]


def timed_solve(solve):
    """As a user calls it. Tolerances are traced, so a step or two compile the whole solve."""
    first_norm = float(solve(tol=1e9, throw=False).residual_norm)
    jax.block_until_ready(solve(tol=first_norm / 2, throw=False))
    yield from pause()
    sol, seconds = yield from median_time(solve)
    yield {"seconds": seconds, "answer": float(sol.energy), "peak_GB": peak_gigabytes()}
    yield {"evaluations": int(sol.stats["num_evals"])}


def timed_ensemble(solve, members):
    """`solve` takes a member to a number, and to whether that is valid."""
    devices = used_devices()
    solve_all, place = jax.vmap(solve), devices[0]
    if len(devices) > 1:
        mesh, split = jax.sharding.Mesh(np.array(devices), "members"), jax.P("members")
        specs = {"in_specs": split, "out_specs": split, "check_vma": False}
        solve_all = jax.shard_map(solve_all, mesh=mesh, **specs)
        place = jax.NamedSharding(mesh, split)
    members = jax.device_put(members, place)
    compiled = jax.jit(solve_all).lower(members).compile()
    yield {"devices": len(devices)}
    yield from pause()
    found, seconds = yield from median_time(lambda: compiled(members))
    answers, valid = jax.device_get(found)
    yield {"seconds": seconds, "answer": float(np.median(answers)), "peak_GB": peak_gigabytes()}
    if not valid.all():
        raise RuntimeError(f"{np.sum(~valid)} of {valid.size} members failed.")


def estimated_bytes(cells):
    """The estimate by which `ofdft.minimise` refuses a grid."""
    terms = as_functional(None).terms.values()
    arrays = scfjax.ofdft.Auto().workspace() + sum(term.workspace() for term in terms)
    return 8 * arrays * (models.POINTS_PER_CELL * cells) ** 3


def large_cell(cells):
    system = models.aluminium(cells)
    yield {"what": f"WGC99, {len(system.symbols)} Al atoms, {system.shape[0]}³"}
    yield {"estimate_GB": estimated_bytes(cells) / 1e9}
    yield from timed_solve(lambda **options: scfjax.ofdft.minimise(system, **options))


def largest_cell(memory=None):
    """The largest that the estimate admits, or the next below if that does not fit after all."""
    hardware = architecture.current()
    memory = memory or hardware.memory / (2 if hardware.is_cpu else 1)  # A CPU's is shared.
    admitted = itertools.takewhile(lambda n: estimated_bytes(n) <= memory, itertools.count(1))
    sizes = [n for n in admitted if n % 11 and scipy.fft.next_fast_len(n) == n]  # 2, 3, 5 and 7
    yield {"limit_GB": memory / 1e9}
    for cells in reversed(sizes):
        try:
            yield from large_cell(cells)
            return
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            yield {"atoms_that_did_not_fit": 4 * cells**3}
    raise RuntimeError("No cell fits.")


@solver_jit
def _evaluations(problem, point):
    def again(_, point):
        return scfjax.ofdft.evaluate(problem, point.phi - 1e-9 * point.gradient)

    return jax.lax.fori_loop(0, _REPEATS, again, point)


@solver_jit
def _bare_ffts(fields):
    def again(_, fields):
        return [jnp.fft.irfftn(jnp.fft.rfftn(field)) for field in fields]

    return jax.lax.fori_loop(0, _REPEATS, again, fields)


def orbital_free(cells):
    """The solve, and then an evaluation beside its bare FFTs, each in a compiled loop."""
    system = models.aluminium(cells)
    problem = eqx.filter_jit(scfjax.ofdft.problem)(system, scfjax.ofdft.WGC99())
    uniform = float(system.num_electrons / np.linalg.det(system.cell)) ** 0.5
    phi = uniform * np.random.RandomState(0).uniform(0.9, 1.1, system.shape)
    point = solver_jit(scfjax.ofdft.evaluate)(problem, phi)
    fields = jax.device_put([phi + i for i in range(_WGC99_FFTS // 2)])
    jax.block_until_ready((_evaluations(problem, point), _bare_ffts(fields)))
    yield from large_cell(cells)
    _, whole = yield from median_time(lambda: _evaluations(problem, point))
    _, bare = yield from median_time(lambda: _bare_ffts(fields))
    yield {"evaluation_s": whole / _REPEATS, "ffts_s": bare / _REPEATS, "over_ffts": whole / bare}


def small_cells(members):
    system = models.aluminium(1)

    def solve(scale):
        sol = scfjax.ofdft.minimise(system.scaled(scale), throw=False)
        return sol.energy, sol.converged

    yield {"what": f"WGC99, {members} cells of 4 Al atoms under vmap"}
    yield from timed_ensemble(solve, np.linspace(0.97, 1.05, members))


def timed_kohn_sham(problem, name):
    points, waves = problem.basis.present.shape
    yield {"what": f"{name}, {points} k-points, {problem.num_bands} bands, {waves} plane waves"}
    yield from timed_solve(lambda **options: scfjax.ksdft.solve(problem, **options))


def silicon(cells, cutoff):
    yield from timed_kohn_sham(models.silicon(cells, cutoff), f"{8 * cells**3} Si atoms")


def metal(mesh, cutoff):
    devices = used_devices()
    yield {"devices": len(devices)}
    problem = models.metal(mesh, cutoff, devices=devices if len(devices) > 1 else None)
    yield from timed_kohn_sham(problem, f"Al on a mesh of {mesh}³")


def _broyden(beta, history, steps, **options):
    problem, mixer = Bratu(), scfjax.mixers.Broyden2(beta, history, restart=0)
    options |= {"tol": 1e-8, "max_steps": steps, "throw": False}
    return scfjax.root_find(problem.residual, mixer, problem.y0, **options)


def bratu(members):
    def solve(beta):
        sol = _broyden(beta, 100, 150)  # The slowest takes 97 steps on a CPU.
        return sol.value.mean(), sol.converged

    yield {"what": f"{members} Bratu solves by Broyden's second method under vmap"}
    yield from timed_ensemble(solve, np.linspace(2e-4, 5.5e-4, members))


def bratu_gradient(members):
    def cost(beta):
        return scfjax.convergence_cost(_broyden(beta, 20, 20, adjoint=scfjax.Unrolled()), 1e-8)

    def slope(beta):
        found = jax.grad(cost)(beta)
        return abs(found), jnp.isfinite(found)

    yield {"what": f"the gradient of convergence_cost over 20 steps of {members} Bratu solves"}
    yield from timed_ensemble(slope, np.linspace(2e-4, 5.5e-4, members))


def molecules(members):
    def solve(problem):
        sol = scfjax.trust.minimise(problem, throw=False)
        return sol.energy, sol.converged

    problems = [models.hartree_fock(models.hydrogen_chain(8, seed)) for seed in range(members)]
    yield {"what": f"Hartree-Fock, {members} chains of 8 H atoms in 24 functions under vmap"}
    yield from timed_ensemble(solve, jax.tree.map(lambda *each: np.stack(each), *problems))


def mixer_step(n):
    """On a map that is nearly free, and far from converged after a hundred steps."""
    mixer = scfjax.mixers.Auto(_HISTORY)

    @eqx.filter_jit
    def start():
        y = jnp.zeros(n)
        return jnp.geomspace(1e-6, 1, n), (y, mixer.init(y))

    @eqx.filter_jit(donate="all-except-first")
    def steps(rates, carry):
        def step(_, carry):
            y, state = carry
            return mixer.step(y, 1 - rates * y, state)

        return jax.lax.fori_loop(0, _REPEATS, step, carry)

    def advance():
        nonlocal carry
        return (carry := steps(rates, carry))

    shift = jax.jit(lambda x: x + 1, donate_argnums=0)

    def stream():
        """Several in a queue, so that the wait for the device is a small part."""
        nonlocal vector
        for _ in range(_REPEATS):
            vector = shift(vector)
        return vector

    yield {"what": f"a step of mixers.Auto, n = {n:.0e}, history {_HISTORY}"}
    rates, carry = start()
    vector = rates + 1
    for _ in range(-(-(_HISTORY + 1) // _REPEATS)):  # until the history is full
        jax.block_until_ready((advance(), stream()))
    yield {"answer": float(carry[0].mean())}
    yield from pause()
    _, seconds = yield from median_time(advance)
    yield {"seconds": seconds / _REPEATS, "peak_GB": peak_gigabytes()}
    _, streaming = yield from median_time(stream)
    bandwidth = 2 * vector.nbytes * _REPEATS / streaming  # read and written
    one_pass = 2 * _HISTORY * vector.nbytes / bandwidth  # of inputs and of residuals
    yield {"GB_per_s": bandwidth / 1e9, "over_pass": seconds / _REPEATS / one_pass}
