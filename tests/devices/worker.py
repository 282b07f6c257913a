"""Solves on four CPU devices, beside the same on one. `test_devices.py` starts this script.

python worker.py <check>[,<check>...] [<port> <rank>]
"""

import dataclasses
import math
import re
import sys

import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import scfjax
from scfjax import mixers, ofdft
from scfjax.core.devices import to_host
from scfjax.planewave import System


def compiled_without_whole_arrays(function, *args, size):
    """Compile, and check that no device's program holds an array with `size` in its last axes."""
    compiled = jax.jit(function).lower(*args).compile()
    for shape in set(re.findall(r"\[([\d,]+)\]\{", compiled.as_text())):
        sizes = list(map(int, shape.split(",")))
        assert not size & {math.prod(sizes[i:]) for i in range(len(sizes))}, shape
    return compiled


def ensemble():
    def solve(problem, beta):
        start = problem.y0
        for method in (mixers.RankRevealingQR(), mixers.TruncatedSVD()):
            mixer = mixers.Anderson(beta, 2, least_squares=method)
            start = scfjax.fixed_point(problem.fn, mixer, start, max_steps=3, throw=False).value
        return scfjax.fixed_point(problem.fn, mixers.MSBB(beta), start, max_steps=50)

    problems = [scfjax.problems.Chandrasekhar(8, c) for c in np.linspace(0.1, 1.3, 7)]
    one, many = (
        scfjax.study(solve, problems, {"beta": [0.2, 0.6]}, devices=devices, progress=False)
        for devices in (None, jax.devices())
    )
    np.testing.assert_array_equal(many["converged"], one["converged"])
    np.testing.assert_array_equal(many["num_evals"], one["num_evals"])
    np.testing.assert_allclose(many["residual_norm"][:5], one["residual_norm"][:5], atol=1e-12)

    spread = NamedSharding(Mesh(np.array(jax.devices()), ("x",)), PartitionSpec("x"))
    roots = jax.vmap(lambda a: scfjax.fixed_point(lambda y, a: jnp.cos(a * y), None, 0.0, a).value)
    factors = jax.device_put(jnp.linspace(0.1, 1, 8), spread)
    assert jax.jit(roots)(factors).sharding.is_equivalent_to(spread, 1)

    # Members on one device take their own steps, however many other devices there are.
    def counted(y, a):
        return jax.pure_callback(lambda y: calls.append(1) or y, y, y, vmap_method="sequential") * a

    calls, linear = [], mixers.Linear(1.0)
    sol = jax.vmap(lambda a: scfjax.fixed_point(counted, linear, jnp.ones(5000), a))(
        jnp.array([0.01, 0.7])
    )
    assert len(calls) == sol.stats["num_evals"].sum() < 1.5 * sol.stats["num_evals"].max()


def derivatives():
    def solve(albedo, beta):
        def mean(albedo):
            problem = scfjax.problems.Chandrasekhar(8, albedo)
            mixer = mixers.Anderson(beta, 2, least_squares=lineax.QR())
            sol = scfjax.fixed_point(problem.fn, mixer, problem.y0, tol=1e-12)
            return sol.value.mean(), sol

        slope, sol = jax.grad(mean, has_aux=True)(albedo)
        forward = jax.jvp(mean, (albedo,), (1.0,), has_aux=True)[1]
        return dataclasses.replace(sol, properties={"reverse": slope, "forward": forward})

    c = np.linspace(0.1, 0.9, 5)
    found = scfjax.study(solve, list(c), {"beta": [0.6]}, devices=jax.devices(), progress=False)
    exact = 1 / (c * np.sqrt(1 - c)) - 2 * (1 - np.sqrt(1 - c)) / c**2
    for mode in ("reverse", "forward"):
        np.testing.assert_allclose(found[mode][:, 0], exact, rtol=1e-7)


def history():
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("x",)), PartitionSpec("x"))
    arrays = np.zeros(4096), np.geomspace(0.3, 1, 4096)
    sharded = jax.device_put(arrays, sharding)
    # Called directly, the first state is a program's output. Here only the map is sharded, too.
    for y0 in (sharded[0], arrays[0]):
        sol = scfjax.root_find(lambda y, rates: 1 - rates * y, mixers.Linear(1.0), y0, sharded[1])
        np.testing.assert_allclose(to_host(sol.value), 1 / arrays[1], atol=1e-7)
    first = jax.jit(mixers.Auto().init)(sharded[0]).memory
    assert first.secants.ring.rows["x"].addressable_shards[0].data.shape == (20, 1024)
    for mixer in (mixers.Auto(), mixers.Anderson()):

        def solve(y0, rates, mixer=mixer):
            return scfjax.root_find(lambda y, _: 1 - rates * y, mixer, y0, throw=False)

        many, one = (
            compiled_without_whole_arrays(solve, *sharded, size={4096})(*sharded),
            solve(*arrays),
        )
        assert many.converged and many.stats["num_evals"] == one.stats["num_evals"]
        np.testing.assert_allclose(to_host(many.value), one.value, atol=1e-10)
        for state in (many.state.mixer, mixer.init(sharded[0])):
            assert state.memory.secants.ring.rows["f"].addressable_shards[0].data.shape == (
                20,
                1024,
            )


def grid(kinetic=ofdft.WT(reference_density=0.027), particle_mesh=True):
    chain = [[2.7 * (i % 2), 2.7 * (i % 2), 3.7 * i] for i in range(12)]
    options = {"grid": (16, 20, 110), "particle_mesh": particle_mesh}
    many, one = (
        System(np.diag([5.4, 5.4, 60]), chain, ["Al"] * 12, devices=devices, **options)
        for devices in (jax.devices(), None)
    )

    def solve(system):
        sol = ofdft.minimise(system, kinetic, throw=False)
        return sol, ofdft.forces(system, kinetic, sol.value)

    whole = {16 * 20 * 110, 16 * 20 * 56}
    sol, forces = compiled_without_whole_arrays(solve, many, size=whole)(many)
    expected, expected_forces = jax.jit(solve)(one)
    assert sol.converged and sol.stats == expected.stats, (sol, expected)
    assert sol.value.addressable_shards[0].data.shape == (4, 20, 110)
    np.testing.assert_allclose(to_host(sol.energy), expected.energy, atol=1e-10)
    np.testing.assert_allclose(to_host(sol.density), expected.density, atol=1e-9)
    np.testing.assert_allclose(to_host(forces), expected_forces, atol=1e-8)
    scfjax.save("sharded.npz", sol)
    if jax.process_index() == 0:
        np.testing.assert_allclose(scfjax.load("sharded.npz").density, expected.density, atol=1e-9)


def exact_grid():
    grid(ofdft.WGC99(reference_density=0.027, vacuum_damping=True), particle_mesh=False)


if __name__ == "__main__":
    checks, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)
    assert jax.device_count() == 4
    for check in checks.split(","):
        globals()[check]()
