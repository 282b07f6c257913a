"""Train the networks of `ksdft.Bonding` and `ksdft.Response`.

python training/solids.py

The networks are fitted, from random weights, to what the default solver meets on random materials:
the converged density, and the map's response along the way. A gradient through a solve, as
`scfjax.tune` takes it, costs a thousand times as much. The script writes the weights into
scfjax/ksdft/learned.
"""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from materials import random_problems
from soap import fit

from scfjax import ksdft, mixers
from scfjax.ksdft.bands.output import initial_bands
from scfjax.ksdft.guess.start import complete_start
from scfjax.ksdft.guess.superposition import free_atoms, shell_densities
from scfjax.ksdft.preconditioners.polarisable import susceptibility_of
from scfjax.ksdft.scf.adaptive_tolerance import adaptive_cycle
from scfjax.planewave import Grid

jax.config.update("jax_enable_x64", True)
FOLDER = Path(ksdft.__file__).with_name("learned")
MATERIALS, STEPS = 640, 4


@eqx.filter_jit
def first_steps(problem, start, orbitals):
    """Their inputs and residuals, the last bands, and the density that comes next."""
    setup, mixer = problem.prepare(), ksdft.equipped(mixers.Auto(STEPS), problem)

    def step(carry, _):
        density, state, bands = carry
        residual, bands = adaptive_cycle(setup, density, bands)
        return (*mixer.step(density, residual, state, bands), bands), (density, residual)

    first = problem.symmetrise(start), mixer.init(start), initial_bands(setup.model, orbitals, 0.3)
    (density, _, bands), (inputs, residuals) = jax.lax.scan(step, first, length=STEPS)
    return inputs, residuals, bands, density


@eqx.filter_jit
def response_sample(problem, inputs, residuals, bands):
    """The bands' susceptibility, and pairs of a change of the input with that of the output."""
    half, chi = susceptibility_of(problem, bands)
    changes = jnp.stack([x[:-1] - x[-1] for x in (inputs, inputs + residuals)], 1)
    return half, chi, half.long_waves(changes.reshape(STEPS - 1, 2, -1, *half.fine.shape))


@eqx.filter_jit
def start_sample(problem, atoms, answer):
    shells = shell_densities(problem.system, atoms)
    return problem.system.grid, ksdft.overlapping_atoms(problem), shells, answer


def samples_of(problems):
    """For each network, from the materials that are near convergence after these steps."""
    for problem in problems:
        inputs, residuals, bands, answer = first_steps(
            problem, *complete_start(problem, None, None)
        )
        if np.linalg.norm(residuals[-1]) < 0.05 * np.linalg.norm(residuals[0]):
            start = start_sample(problem, free_atoms(problem), answer)
            response = response_sample(problem, inputs, residuals, bands)
            yield jax.tree.map(in_single_precision, (start, response))
    jax.clear_caches()  # A process cannot hold the programs of all shapes.


def in_single_precision(x):
    return jnp.asarray(x, {"f": "float32", "c": "complex64"}.get(x.dtype.kind, x.dtype))


def square(grid, spectra, longest, floor):
    """A Hartree energy of the charge, with the magnetisation's square."""
    kernel = (4 * jnp.pi / (grid.q_squared + longest) + floor) * (grid.q_squared > 0)
    charge, moment = (x.real**2 + x.imag**2 for x in (spectra.sum(0), spectra[0] - spectra[-1]))
    return jnp.sum(grid.multiplicity * (kernel * charge + 0.6 * moment))


def start_cost(network, sample, choice):
    """The error of the start over that of free atoms, on one of eight grids of half the size."""
    fine, *fields = sample
    shifted = (
        jnp.roll(x, (choice % 2, choice // 2 % 2, choice // 4 % 2), (-3, -2, -1)) for x in fields
    )
    first, shells, answer = (x[..., ::2, ::2, ::2] for x in shifted)
    grid = Grid(fine.cell, first.shape[-3:])
    starts = ksdft.Bonding(network).change(grid, first, shells), first
    errors = (grid.fft((x - answer).reshape(-1, *grid.shape).sum(0, keepdims=True)) for x in starts)
    after, before = (square(grid, error, 0.3, 0.2) for error in errors)
    return jnp.log10(after / before + 0.02)


def response_cost(network, sample, choice):
    """The residual that an exact solve with the model would leave, over the one that it got."""
    half, chi, changes = sample
    grid, (cause, effect) = half.coarse, map(half.symmetrise, changes[choice % len(changes)])
    higher, exchange = ksdft.Response(network=network).local_parts(grid, chi)
    u = grid.coulomb * cause.sum(0) + half.symmetrise(exchange(cause))
    missed = half.symmetrise(grid.fft(chi(grid.ifft(u))) + higher(u)) + effect
    after, before = (square(grid, x, 0.1, 0.3) for x in (missed, effect - cause))
    return jnp.log10(jnp.sqrt(after / before) + 0.02)


def random_network(sizes, widths):
    rng = np.random.default_rng(0)
    layers = [rng.normal(size=(outputs, inputs + 1)) / inputs**0.5 for inputs, outputs in sizes]
    return ksdft.Network([*layers[:-1], layers[-1] / 10], np.log(widths))


def train(name, cost, network, samples, **settings):
    """Every tenth sample is held out, to show whether the network has learned them by heart."""
    network = fit(cost, network, [x for i, x in enumerate(samples) if i % 10], **settings)
    costs = [eqx.filter_jit(cost)(network, x, np.array(0)) for x in samples[::10]]
    print(f"{name}: cost {np.mean(costs):.3f} on the samples that were held out")
    arrays = map(np.float16, [network.log_widths, *network.layers])
    np.savez_compressed(FOLDER / f"{name}.npz", *arrays)
    jax.clear_caches()


if __name__ == "__main__":
    groups = random_problems(MATERIALS, seed=0)
    starts, responses = zip(*(x for group in groups for x in samples_of(group)), strict=True)

    sizes = [(9, 24), *[(24, 8), (32, 48)] * 2, (24, 1)]
    widths = [0.07, 0.12, 0.2, 0.35, 0.6, 1, 1.6, 2.5]
    network = random_network(sizes, [1, *widths, *widths])
    train("bonding", start_cost, network, starts, steps=60_000, rate=0.004, decay=0.03)

    sizes, widths = [(7, 32), (32, 32), (32, 6)], [0.14, 0.25, 0.45, 0.13, 0.3, 0.75, 0.02, 0.1]
    train("response", response_cost, random_network(sizes, widths), responses, steps=15_000)
