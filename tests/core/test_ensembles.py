import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scfjax
from scfjax import mixers
from scfjax.core.ensembles import AbstractPaddable, Trait, sort_into_buckets


class Chain(AbstractPaddable):
    """Its fixed point is twice its loads."""

    loads: np.ndarray
    colour: str = "red"

    def traits(self):
        return {"colour": Trait(self.colour, "Paint them.")}

    @classmethod
    def envelope(cls, members):
        return max(len(member.loads) for member in members)

    def pad_to(self, envelope):
        return Chain(np.pad(self.loads, (0, envelope - len(self.loads))), self.colour)

    def masks(self):
        return {"links": self.loads != 0}

    def work(self):
        return 1e7 * len(self.loads) ** 3


def test_problems_are_padded_wherever_they_stand_in_a_pytree():
    ensemble = scfjax.stack([{"chain": Chain(np.ones(n)), "field": n / 2} for n in (1, 3)])
    assert ensemble["chain"].loads.tolist() == [[1, 0, 0], [1, 1, 1]]
    assert ensemble["field"].tolist() == [0.5, 1.5]


def test_a_dictionary_or_a_generator_is_stacked_by_its_members():
    for members in ({4.0: np.ones(1), 4.1: np.zeros(1)}, (np.full(1, x) for x in (1, 0))):
        assert scfjax.stack(members).tolist() == [[1], [0]]
    with pytest.raises(TypeError, match="no arrays"):
        scfjax.stack([object()] * 2)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ([Chain(np.ones(1)), Chain(np.ones(2), "blue")], "`colour`.* red, .* blue. Paint them"),
        ([scfjax.problems.Bratu(5), scfjax.problems.Bratu(7)], "`size`.* 5, .* 7"),
        ([{"y": np.ones(2)}, {"y": np.ones(3)}], r"'y'.*float64\[2\].*float64\[3\]"),
        ([], "nothing to stack"),
    ],
)
def test_what_cannot_be_padded_is_named_with_both_values(members, message):
    with pytest.raises(ValueError, match=message):
        scfjax.stack(members)


@given(st.lists(st.tuples(st.integers(1, 60), st.sampled_from("ab")), min_size=1, max_size=40))
def test_buckets_are_few_hold_each_member_once_and_mix_no_kinds(sizes):
    members = [Chain(np.ones(size), colour) for size, colour in sizes]
    buckets = sort_into_buckets(members)
    assert len(buckets) <= 4 and sorted(sum(buckets, [])) == list(range(len(members)))
    assert all(len({members[i].colour for i in bucket}) == 1 for bucket in buckets)


def test_a_study_pads_within_buckets_and_gives_the_masks():
    def solve(chain):
        sol = scfjax.fixed_point(
            lambda y, loads: y / 2 + loads, mixers.Linear(2.0), 0 * chain.loads, chain.loads
        )
        return sol, {"y": sol.value}

    chains = [Chain(np.arange(1.0, n + 1)) for n in (2, 20, 3, 19)]
    assert sort_into_buckets(chains) == [[0, 2], [1, 3]]
    found = scfjax.study(solve, chains, progress=False)
    for chain, y, mask in zip(chains, found["y"], found["links_mask"], strict=True):
        np.testing.assert_allclose(y[mask], 2 * chain.loads)


def test_a_stack_that_cannot_fit_is_refused_before_it_is_padded():
    with pytest.raises(scfjax.MemoryLimitError, match="A stack of 2001"):
        scfjax.stack([Chain(np.zeros(10**8)), *[Chain(np.ones(1))] * 2000])
