import numpy as np
import pytest

from scfjax.planewave.extrapolation import Path
from tests.systems import small_crystal

SYSTEM = small_crystal()
MOVE = np.array([[0.02, -0.01, 0.01], [0, 0.01, 0]])


def moved(time):
    return SYSTEM.moved(SYSTEM.positions + time * MOVE)


def weights(past, new, error=0.0):
    return Path(tuple(past), (), (error,) * len(past), 1.0).weights(new)


@pytest.mark.parametrize("place", [moved, lambda time: SYSTEM.scaled(1 + time / 1000)])
@pytest.mark.parametrize(
    ("times", "lagrange"), [((-1, -2, -3), (3, -3, 1)), ((-1, 1, 3), (3 / 8, 3 / 4, -1 / 8))]
)
def test_short_steps_along_a_line_give_lagranges_weights(place, times, lagrange):
    np.testing.assert_allclose(weights([*map(place, times)], place(0)), lagrange, atol=0.02)


def test_wrapping_and_turning_change_nothing():
    past, new = [moved(-1), moved(-2)], moved(0)
    turn = np.linalg.qr(np.arange(9.0).reshape(3, 3) ** 2)[0]
    other = new.with_geometry(new.cell @ turn, (new.positions + [new.cell[2], [0, 0, 0]]) @ turn)
    np.testing.assert_allclose(weights(past, other), weights(past, new), atol=1e-8)


def test_errors_are_not_magnified():
    np.testing.assert_allclose(weights([moved(0), moved(0)], moved(1)), [1, 0])
    np.testing.assert_allclose(weights([moved(1e-3), moved(0)], moved(10)), [1])
    np.testing.assert_allclose(
        weights([moved(1e-3), moved(0)], moved(2e-3), 0.1), [1, 0], atol=1e-3
    )
