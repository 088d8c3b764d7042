"""The analyses that all methods share."""

import casadi as ca
import numpy as np
import pytest

from controllers.plant.analysis import Plant
from controllers.plant.stopping import unstable_zeros


def wall_at(cart, distance, **keywords):
    return cart(constraints={"wall": lambda x: distance - x[0]}, **keywords)


@pytest.mark.parametrize(("distance", "force"), [(1, 10), (0.25, 1), (1.5, 2)])
def test_a_mass_brakes_for_the_root_of_room_over_acceleration(cart, distance, force):
    plant = Plant(wall_at(cart, distance, u_min=[-force], u_max=[force]))
    assert plant.stopping.times == pytest.approx([np.sqrt(distance / force)], rel=0.15)


def test_a_rate_limit_lengthens_the_stop(cart):
    """With the jerk limited to 1, the quickest move of 1 from rest to rest takes ∛32."""
    assert Plant(cart(du_max=[1.0])).stopping.longest == pytest.approx(32 ** (1 / 3) / 2, rel=0.15)


def test_time_reaches_the_limits_and_their_derivatives(cart):
    plant = Plant(
        cart(
            dynamics=lambda x, u, t: [x[1], u[0] + 3 * t], constraints={"wall": lambda x, t: 1 + t**2 - x[0]}
        )
    )
    chain = plant.affine.derivatives(plant.limits(plant.x) * plant.scales.margin)
    values = ca.Function("chain", [plant.obs, plant.u], [ca.vertcat(*chain)])([0.5, 2, 0, 4], 7)
    assert values.full().ravel() == pytest.approx([16.5, 8 - 2, 2 - 7 - 12])


def test_a_high_derivative_stays_short(cart):
    """Down a chain of twelve cubic lags. Written out term by term, it has a million operations."""

    def lags(x, u):
        return ca.vertcat(x[1:] + x[1:] ** 3, u) - x - x**3

    plant = Plant(cart(dynamics=lags, x0=[0] * 12, constraints={"wall": lambda x: 1 - x[0]}))
    chain = plant.affine.derivatives(plant.x[0])
    assert len(chain) == 13
    assert plant.evaluate(chain[-1], [0] * 12, [0.5]).item() == pytest.approx(0.5)
    assert ca.n_nodes(chain[-1]) < 30_000


def test_going_the_wrong_way_first_adds_its_time(cart):
    """The margins answer to (2 + s)/s³ and (2 − s)/s³, which differ in phase alone."""
    scenario = cart(
        dynamics=lambda x, u: [x[1], x[2], u[0]],
        x0=[0, 0, 0],
        constraints={"direct": lambda x: 1 - 2 * x[0] - x[1], "inverse": lambda x: 1 - 2 * x[0] + x[1]},
    )
    direct, inverse = Plant(scenario).stopping.times
    assert inverse - direct == pytest.approx(2 / 2, abs=0.1)


def test_an_unstable_mode_that_a_limit_does_not_see_is_no_zero():
    A, b = np.diag([-1.0, -2.0, 3.0]), np.ones((3, 1))
    assert unstable_zeros(A, b, np.array([[1.0, 1.0, 0.0]]), 0.1, 100) == []
    assert unstable_zeros(A, b, np.array([[2.0, -3.0, 0.0]]), 0.1, 100) == pytest.approx([1.0])


def test_a_limit_that_no_input_moves_takes_no_time(cart):
    scenario = cart(dynamics=lambda x, u: [u[0], -x[1]], constraints={"other": lambda x: 1 - x[1]})
    assert Plant(scenario).stopping.times.tolist() == [0.0]
    assert Plant(cart(constraints={})).stopping.longest == 0


@pytest.mark.parametrize("seed", range(2))
def test_time_scales_are_free_of_units_and_origins(awkward, in_other_units, seed):
    converted, tick = in_other_units(awkward, seed)
    plant, other = Plant(awkward), Plant(converted)
    assert other.timing.response_time / tick == pytest.approx(plant.timing.response_time, rel=0.01)
    assert other.stopping.times / tick == pytest.approx(plant.stopping.times, rel=0.01)
    assert (converted.x0 + other.nudge != converted.x0).all()
