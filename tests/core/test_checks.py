"""Limits, and the messages for functions and parts that return the wrong thing."""

import jax.numpy as jnp
import numpy as np
import pytest

import scfjax
from scfjax import MemoryLimitError, ksdft, mixers, ofdft, trust
from scfjax.core.architecture import Architecture, assume, control_group_limits
from scfjax.planewave import System
from tests.families import (
    CELL,
    FAMILIES,
    H_EQUATION,
    aluminium,
    chain_energy,
    mixing,
    molecule,
    orbital_free,
)


@pytest.mark.parametrize(
    "call",
    [
        lambda: mixing(mixers.Auto(10**9)),
        lambda: mixers.Anderson(history=10**7).init(jnp.zeros(1)),
        lambda: mixing(mixers.MSBB(history=10**12)),
        lambda: molecule(trust.Auto(history=10**8)),
        lambda: molecule(trust.DIIS(10**8)),
        lambda: orbital_free(ofdft.LBFGS(history=10**9)),
        lambda: scfjax.Implicit(max_steps=10**12),
        *(lambda solve=solve: solve(max_steps=10**12) for solve in FAMILIES.values()),
    ],
)
def test_a_size_that_cannot_fit_is_refused(call):
    with pytest.raises(MemoryLimitError, match="(history|max_steps|grid).* the limit is"):
        call()


@pytest.mark.parametrize(
    ("call", "refusal"),
    [
        (lambda: mixing(max_steps=2 * 10**8), "about 9.6 GB.* GPU's 6 GB. Lower `max_steps`"),
        (lambda: mixers.Anderson(history=400).init(np.zeros(10**6)), "6.4.* GB.* GPU's 6 GB"),
        (lambda: ofdft.minimise(aluminium(288)), "the limit is 6 GB"),
        (lambda: ksdft.Problem(aluminium(216)), "the limit is 6 GB"),
    ],
)
def test_the_limit_is_that_of_the_device_and_not_of_its_host(call, refusal):
    with assume(Architecture("gpu", 6e9)), pytest.raises(MemoryLimitError, match=refusal):
        call()


@pytest.mark.parametrize("limit", ["2GB", np.nan, -1])
def test_a_memory_limit_must_be_a_number_of_bytes(limit):
    for call in ofdft.minimise, ksdft.Problem:
        with pytest.raises(ValueError, match="`memory_limit` must be a number of bytes"):
            call(aluminium(16), memory_limit=limit)


def test_a_job_has_the_limits_of_the_groups_that_it_lies_within(tmp_path):
    listing, root = tmp_path / "cgroup", tmp_path / "groups"
    listing.write_text("1:cpu:/other\n0::/slurm/job/step/task\n")
    (root / "slurm/job/step/task").mkdir(parents=True)
    for group, limit in {"": 64, "slurm": "max", "slurm/job": 8, "slurm/job/step": "max"}.items():
        (root / group / "memory.max").write_text(f"{limit}\n")
    assert control_group_limits(listing, root) == [8, 64]
    listing.write_text("1:cpu:/other\n")
    assert control_group_limits(listing, root) == [64]


def test_a_mesh_that_cannot_fit_is_named():
    with pytest.raises(MemoryLimitError, match=r"at 4000000000 k-points"):
        ksdft.Problem(aluminium(16), kpoints=(2000, 2000, 2000))


def test_a_studys_results_must_fit_the_host(monkeypatch):
    monkeypatch.setattr("scfjax.core.architecture.host_memory", lambda: 1e9)

    def solve(problem, **setting):
        return mixing(max_steps=10**4)

    for grid, size in [
        ({"n": range(10**12)}, "1 × 1000000000000"),
        (dict.fromkeys("ab", np.ones(300)), "1 × 300 × 300"),
    ]:
        with pytest.raises(MemoryLimitError, match=f"A study of {size} solves.* limit"):
            scfjax.study(solve, [None], grid)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_refused(dtype):
    for call in (
        lambda: scfjax.fixed_point(H_EQUATION.fn, None, jnp.ones(12, dtype)),
        lambda: mixers.Auto().init(jnp.ones(2, dtype)),
        lambda: trust.Problem(jnp.eye(6, dtype=dtype), 6, chain_energy),
        lambda: System(jnp.array(CELL, dtype), np.zeros((1, 3)), ["Al"]),
    ):
        with pytest.raises(TypeError, match="half precision.* float32 or float64"):
            call()


class Careless(mixers.AbstractMixer):
    fault: str

    def start(self, y):
        return {"last": y}, {}

    def propose(self, y, residual, memory, precondition):
        return {
            "y": (y[:-1], memory, {}),
            "memory": (y, {"last": y[:2]}, {}),
            "type": (y, {"last": y.astype("float32")}, {}),
            "count": (y, memory),
        }[self.fault]


class Unsummed(ofdft.AbstractTerm):
    def energy(self, density, prepared):
        return density.rho


class OnTheGrid(ofdft.preconditioners.AbstractReciprocal):
    def diagonal(self, problem):
        return jnp.ones(problem.grid.shape)


class Spinless(trust.AbstractAccelerator):
    def init(self, frame, start):
        return None

    def step(self, frame, point, memory):
        return point.density, point.fock[0], memory


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: mixing(mixers.Auto(weight=lambda r: r[:3])),
            r"weight's output has shape \(3,\), but y has \(12,\)",
        ),
        (
            lambda: mixing(mixers.Auto(preconditioner=lambda r: [r])),
            "preconditioner's output has the tree",
        ),
        (lambda: mixing(Careless("y")), r"y from `Careless.propose` has shape \(11,\)"),
        (lambda: mixing(Careless("memory")), r"shape \(2,\) at .mixer.memory\['last'\]"),
        (lambda: mixing(Careless("type")), "type float32 at .mixer.memory"),
        (lambda: mixing(Careless("count")), "must return three things"),
        (
            lambda: molecule(trust.FixedPoint(accelerator=Spinless())),
            r"`Spinless.step` has shape \(6, 6\)",
        ),
        (
            lambda: trust.minimise(trust.Problem(np.eye(2), 2, lambda d: (d[0, 0], d))),
            "scalar, but returned a tuple",
        ),
        (
            lambda: ofdft.minimise(
                aluminium(6), ofdft.Functional(ofdft.TF(), extra={"mine": Unsummed()})
            ),
            "term 'mine' must return a scalar",
        ),
        (
            lambda: orbital_free(ofdft.LBFGS(OnTheGrid())),
            r"`OnTheGrid.diagonal` must return shape \(6, 6, 4\)",
        ),
        (
            lambda: ksdft.solve(ksdft.Problem(aluminium(10), xc=lambda d: d.rho)),
            "`xc` must return a scalar",
        ),
    ],
)
def test_a_wrong_output_is_named_in_the_users_terms(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
