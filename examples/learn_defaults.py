"""Train the networks of `ksdft.Bonding` and `ksdft.Response`, and tune the numbers of the latter.

The networks are fitted to what plain solves of random materials leave behind: the converged
density, and the map's response along the way. That is far cheaper than gradients through solves,
which `scfjax.tune` then takes for a few numbers. This is a long run. It writes bonding.npz and
response.npz in the form that scfjax/ksdft/learned has, with other weights.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from ase.build import bulk, molecule, surface
from ase.collections import g2
from ase.data import atomic_numbers, covalent_radii

import scfjax
from scfjax import ksdft, mixers
from scfjax.interop.ase import system
from scfjax.ksdft.guess.superposition import free_atoms, shell_densities
from scfjax.ksdft.preconditioners.polarisable import susceptibility_of
from scfjax.planewave import Grid

jax.config.update("jax_enable_x64", True)
MATERIALS, STEPS, ROUNDS = 400, 30_000, 6
rng = np.random.default_rng(0)

METALS = (
    "Li Be Na Mg Al Ca Sc Ti V Cr Fe Ni Cu Zn Rb Sr Zr Nb Mo Ru Rh Pd Cd Cs Ba Hf W Os Ir Pt Au"
)
CATIONS, ANIONS = METALS + " K Mn Co Ga Y Ag In Sn Ta Re Tl Pb", "H C N O O F P S Cl Se Br I"
MOMENTS = {"Cr": 2.0, "Mn": 3.0, "Fe": 2.5, "Co": 1.5, "Ni": 0.8}
# benchmarks/ksdft_learned.py tests on these, and on metals that are not among the METALS.
UNSEEN = [{"Fe", "Rh"}, {"Cr", "N"}, {"Nb", "C"}, {"Ga", "P"}, {"Al", "N"}, {"Ba", "O"}]
MOLECULES = [name for name in g2.names if 1 < len(g2[name]) < 8 and name not in ("C2H4", "NO2")]


def compound(first, second, structure, lattice_over_bond):
    pair = [rng.choice(elements.split()) for elements in (first, second)]
    if set(pair) in UNSEEN:
        return compound(first, second, structure, lattice_over_bond)
    bond = sum(covalent_radii[atomic_numbers[x]] for x in pair) * rng.uniform(0.94, 1.05)
    return bulk("".join(pair), structure, a=lattice_over_bond * bond)


def random_material(kind):
    """On one of four grids, which sets its cutoff, so that few programs serve all."""
    metal = bulk(rng.choice(METALS.split()))
    match kind:
        case 0:
            atoms, kpoints, grid = compound(CATIONS, ANIONS, "rocksalt", 2), (3, 3, 3), (24,) * 3
        case 1:
            atoms = compound(
                "B C Al Si Ga Ge In Zn Cd Be", "C N Si P As Sb S Se", "zincblende", 2.31
            )
            atoms.rattle(0.05, rng=rng)
            kpoints, grid = (2, 2, 2), (24,) * 3
        case 2:
            atoms, kpoints, grid = metal, (4, 4, 4), (16 + 8 * len(metal),) * 3
            atoms.set_cell(atoms.cell * rng.uniform(0.97, 1.04), scale_atoms=True)
        case 3:
            atoms = compound(METALS, CATIONS, "cesiumchloride", 1.1)
            kpoints, grid = (3, 3, 3), (32,) * 3
        case 4:
            atoms, kpoints, grid = compound(CATIONS, ANIONS, "rocksalt", 2), (3, 3, 3), (32,) * 3
        case 5:
            atoms = surface(metal, (0, 0, 1), 4 // len(metal), vacuum=3.2)
            kpoints, grid = (3, 3, 1), (20, 20, 96)
        case _:
            atoms, kpoints, grid = molecule(rng.choice(MOLECULES)), (1, 1, 1), (40,) * 3
            atoms.cell = 0.6 * np.ptp(atoms.positions, axis=0) + rng.uniform(4.6, 5.2, 3)
    if kind < 6:
        atoms.set_initial_magnetic_moments([MOMENTS.get(x, 0) for x in atoms.symbols])
    solid = system(atoms, dict.fromkeys(atoms.symbols, "gth-pbe"), grid=grid)
    return ksdft.Problem(solid, kpoints=kpoints, temperature=0.005, symmetry=True)


def padded_alike(problems):
    """Each with the shapes of all others on its grid that have as many spins."""
    for kind in dict.fromkeys((p.system.shape, p.num_spins) for p in problems):
        members = [p for p in problems if (p.system.shape, p.num_spins) == kind]
        arrays, rest = eqx.partition(scfjax.stack(members), eqx.is_array)
        for i in range(len(members)):
            yield eqx.combine(jax.tree.map(lambda x, i=i: x[i], arrays), rest)


@eqx.filter_jit
def measure(problem):
    """What each network is fitted to, and the last residual's norm."""
    mixer, first = ksdft.equipped(mixers.Auto(), problem), ksdft.overlapping_atoms(problem)

    def step(carry, _):
        density, state = carry
        output, bands = problem.evaluate(density)
        return mixer.step(density, output - density, state, bands), (density, output, bands)

    inputs, outputs, bands = jax.lax.scan(step, (first, mixer.init(first)), length=8)[1]
    half, chi = susceptibility_of(problem, jax.tree.map(lambda x: x[-1], bands))
    changes = jnp.stack([x[:4] - x[-1] for x in (inputs, outputs)], 1)
    changes = half.long_waves(changes.reshape(4, 2, -1, *half.fine.shape))
    shells = shell_densities(problem.system, free_atoms(problem))
    return (half.fine, first, shells, inputs[-1]), (half, chi, changes), bands.change[-1]


def square(grid, spectra, longest, floor):
    """A Hartree energy of the charge, with the magnetisation's square."""
    kernel = (4 * jnp.pi / (grid.q_squared + longest) + floor) * (grid.q_squared > 0)
    charge, moment = (x.real**2 + x.imag**2 for x in (spectra.sum(0), spectra[0] - spectra[-1]))
    return jnp.sum(grid.multiplicity * (kernel * charge + 0.6 * moment))


def start_cost(network, sample, choice):
    """The error of the start over that of free atoms, on one of eight grids of half the size."""
    fine, *fields = sample
    shifted = (
        jnp.roll(x, (choice % 2, choice // 2 % 2, choice // 4), (-3, -2, -1)) for x in fields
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
    grid, (cause, effect) = half.coarse, map(half.symmetrise, changes[choice % 4])
    higher, exchange = ksdft.Response(network=network).local_parts(grid, chi)
    u = grid.coulomb * cause.sum(0) + half.symmetrise(exchange(cause))
    missed = half.symmetrise(grid.fft(chi(grid.ifft(u))) + higher(u)) + effect
    after, before = (square(grid, x, 0.1, 0.3) for x in (missed, effect - cause))
    return jnp.log10(jnp.sqrt(after / before) + 0.02)


def fit(cost, samples, sizes, widths):
    """By Adam, in the principal axes of each layer's gradients (SOAP: Vyas et al., 2024)."""
    layers = [rng.normal(size=(outputs, inputs + 1)) / inputs**0.5 for inputs, outputs in sizes]
    network = ksdft.Network([*layers[:-1], layers[-1] / 10], np.log(widths))
    weights, structure = jax.tree.flatten(network)
    schedule = optax.warmup_cosine_decay_schedule(0, 0.006, STEPS // 100, STEPS)
    slope_of = eqx.filter_jit(jax.grad(cost))
    memories = [[0.0, 0.0, 0.0, 0.0] for _ in weights]
    for step in range(STEPS):
        sample, choice = samples[rng.integers(len(samples))], np.array(rng.integers(8))
        slopes = jax.tree.leaves(slope_of(structure.unflatten(weights), sample, choice))
        length = np.sqrt(sum(np.sum(np.square(x)) for x in slopes))  # No material may outvote.
        for weight, slope, memory in zip(weights, slopes, memories, strict=True):
            g, (mean, variance, rows, columns) = np.atleast_2d(slope) / length, memory
            mean, rows, columns = 0.95 * mean + g, 0.995 * rows + g @ g.T, 0.995 * columns + g.T @ g
            left, right = np.linalg.eigh(rows)[1], np.linalg.eigh(columns)[1]
            variance = 0.99 * variance + (left.T @ g @ right) ** 2
            move = left @ (left.T @ mean @ right / (2 * np.sqrt(variance) + 1e-6)) @ right.T
            weight -= float(schedule(step)) * (move.reshape(weight.shape) + 0.02 * weight)
            memory[:] = mean, variance, rows, columns
    return structure.unflatten(weights)


def solve(problem, solver, **options):
    bonding, response = solver
    mixer = mixers.Auto(preconditioner=ksdft.Polarisable(response=response), first_beta=1)
    mixer = ksdft.equipped(mixer, problem)
    return ksdft.solve(problem, mixer, bonding(problem), energy_tol=5e-11, **options)


problems = list(padded_alike([random_material(i % 8) for i in range(MATERIALS)]))
measured = [found[:2] for found in map(measure, problems) if found[2] < 1e-3]
starts, responses = zip(*measured, strict=True)
sizes, widths = [(9, 16), *[(16, 6), (22, 32)] * 2, (16, 1)], [1, *[0.1, 0.2, 0.4, 0.7, 1, 2] * 2]
networks = {"bonding": fit(start_cost, starts, sizes, widths)}
sizes, widths = [(7, 16), (16, 16), (16, 6)], [0.14, 0.25, 0.45, 0.13, 0.3, 0.75, 0.02, 0.1]
networks["response"] = fit(response_cost, responses, sizes, widths)
for name, network in networks.items():
    np.savez_compressed(f"{name}.npz", *map(np.float16, [network.log_widths, *network.layers]))

solver = ksdft.Bonding(networks["bonding"]), ksdft.Response(network=networks["response"])
names = "polarisability", "bound_wavevector", "soft_wavevector", "exchange_gain"
settings = {"where": lambda s: [getattr(s[1], name) for name in names], "rounds": ROUNDS}
tuned = scfjax.tune(solve, solver, problems[:8:2], validate=problems[1:16:2], **settings)
print({name: round(float(getattr(tuned.solver[1], name)), 2) for name in names})
