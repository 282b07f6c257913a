import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk

import scfjax
from scfjax import ksdft, mixers, ofdft
from scfjax.interop.ase import KohnSham
from scfjax.ksdft.preconditioners.defaults import mixer_for
from tests.families import aluminium


class Twice(ksdft.AbstractScreening):
    inner: ksdft.Kerker

    def __init__(self, inner):
        self.inner = inner

    def screen(self, charge, bands):
        return self.inner(self.inner(charge, bands), bands)


@pytest.fixture(scope="module")
def problems():
    return ksdft.Problem(aluminium(8)), ksdft.Problem(aluminium(10).scaled(1.1))


@pytest.mark.parametrize("is_bound", [False, True])
def test_a_solve_binds_every_part_to_its_own_problem(problems, is_bound):
    old, new = problems
    system = old.system if is_bound else None
    mixer = mixers.Auto(preconditioner=Twice(ksdft.Kerker(system)), weight=ksdft.LongWaves(system))
    bound, grid = mixer_for(new, mixer), new.system.grid
    q = np.asarray(grid.reciprocal[0])
    wave = np.cos(np.asarray(grid.points) @ q)
    screened, weighted = eqx.filter_jit(lambda m: (m.preconditioner(wave, None), m.weight(wave)))(
        bound
    )
    np.testing.assert_allclose(screened, (q @ q / (q @ q + 0.64)) ** 2 * wave, atol=1e-12)
    np.testing.assert_allclose(weighted, (0.1 + 4 * np.pi / (q @ q + 0.03)) * wave, atol=1e-10)


def test_only_the_numbers_are_saved(problems, tmp_path):
    old, new = problems
    numbers, path = ksdft.Response(power=0.5), tmp_path / "mine.npz"
    scfjax.save(path, (ksdft.Polarisable(old, numbers), ksdft.Kerker(old.system, 1.1)))
    found = scfjax.load(path, like=(ksdft.Polarisable(), ksdft.Kerker()))
    assert eqx.tree_equal(
        found, (ksdft.Polarisable(response=numbers), ksdft.Kerker(wavevector=1.1))
    )
    found = scfjax.load(path, like=(ksdft.Polarisable(new), ksdft.Kerker(new.system)))
    assert eqx.tree_equal(found, (ksdft.Polarisable(new, numbers), ksdft.Kerker(new.system, 1.1)))


def test_a_part_for_another_grid_is_named(problems):
    old, new = (problem.system for problem in problems)
    field = np.ones(new.shape)

    def tied(residual):
        return old.grid.convolve(old.grid.q_squared, residual)

    class Tied(ofdft.preconditioners.AbstractReciprocal):
        def diagonal(self, problem):
            return problem.grid.q_squared + old.grid.q_squared

    for part in ("preconditioner", "weight"):
        mixer = mixers.Anderson(**{part: tied})
        with pytest.raises(ValueError, match=rf"{part} does not fit the shape \(10, 10, 10\)"):
            jax.eval_shape(lambda m=mixer: m.step(field, field, m.init(field)))
    with pytest.raises(ValueError, match="`Tied.diagonal` does not fit"):
        jax.eval_shape(lambda: ofdft.minimise(new, ofdft.TF(), ofdft.LBFGS(Tied())))
    with pytest.raises(ValueError, match="Kerker has no grid"):
        ksdft.Kerker()(field, None)


@pytest.mark.parametrize("makes_mixer", [False, True])
def test_the_calculator_takes_a_factory(makes_mixer, monkeypatch):
    def factory(problem):
        made = jax.tree_util.Partial(jnp.multiply, np.ones(problem.system.shape))
        return mixers.Linear(preconditioner=made) if makes_mixer else made

    def report(problem, mixer, *_, **__):
        raise LookupError(type(mixer).__name__, mixer.preconditioner.args[0].shape)

    monkeypatch.setattr(ksdft, "solve", report)
    calc = KohnSham(
        pseudopotentials="gth-lda",
        orbital_cutoff=50,
        grid=(9, 9, 9),
        kpts=(1, 1, 1),
        symmetry=False,
        mixer=factory,
    )
    with pytest.raises(LookupError) as caught:
        calc.get_potential_energy(bulk("Al"))
    assert caught.value.args == ("Linear" if makes_mixer else "Auto", (9, 9, 9))


def test_the_calculators_text_makes_the_mixer_again(problems):
    def mixer(problem):
        screening = ksdft.Polarisable(problem, ksdft.Response(power=0.5))
        return mixers.Auto(preconditioner=screening, weight=ksdft.LongWaves(short_waves=0.2))

    again = KohnSham(**KohnSham(mixer=mixer(problems[0])).todict())
    assert eqx.tree_equal(again.settings["mixer"], mixer(None))
