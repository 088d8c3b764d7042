"""Inputs that enter the dynamics nonlinearly, or a constraint, and so become states."""

import casadi as ca
import numpy as np
import pytest

import controllers
from controllers.plant.analysis import Plant
from controllers.ssdre import SSDRE

ACTUATORS = {
    "propeller": lambda u: u * ca.fabs(u) / 10,
    "dead zone": lambda u: u - ca.fmin(ca.fmax(u, -2), 2),
    "saturating": lambda u: 5 * ca.tanh(u / 2),
}
POWER = {"power": lambda x, u: 4 - u[0] * x[1]}


@pytest.mark.parametrize(
    ("force", "expected"),
    [
        (lambda x, u: x[0] * u[0] + u[1] - u[2], []),
        (lambda x, u: u[0] + ca.sin(u[1]) + u[2], [1]),
        (lambda x, u: u[0] * u[2] + u[1], [0, 2]),
        (lambda x, u: ca.fabs(u[0]) + u[1] + ca.if_else(u[2] > 0.5, 1, 0), [0, 2]),
    ],
)
def test_only_the_inputs_that_need_it_become_states(cart, force, expected):
    plant = Plant(cart(dynamics=lambda x, u: [x[1], force(x, u)], u_min=[-1] * 3, u_max=[1] * 3))
    assert plant.affine.nonlinear == expected
    last = ca.SX.sym("last", 3)
    rate = plant.affine.about(plant.rate, last)
    assert ca.is_linear(rate, plant.u)
    np.testing.assert_allclose(plant.sample(ca.substitute(rate, last, plant.u)), plant.sample(plant.rate))


@pytest.mark.slow
@pytest.mark.parametrize("actuator", ACTUATORS)
@pytest.mark.parametrize("text", ["ssdre", "sdre", "cbf-qp"])
def test_a_mass_reaches_a_target_near_a_wall(run, cart, text, actuator):
    scenario = cart(dynamics=lambda x, u: [x[1], ACTUATORS[actuator](u[0])], v0=[0.7], dt=0.02, duration=3.0)
    played = run(scenario, text)
    assert (played.metrics.violations, played.solver_failures) == (0, 0)
    assert played.states[-1, 0] == pytest.approx(0.7, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("actuator", ACTUATORS)
@pytest.mark.parametrize("barrier", ["sampled", "continuous,alpha=3"])
def test_the_filter_stops_a_mass_at_a_wall(run, cart, barrier, actuator):
    scenario = cart(dynamics=lambda x, u: [x[1], ACTUATORS[actuator](u[0])], dt=0.02)
    played = run(scenario, f"sdre[rehearsal=false]+cbf[barrier={barrier},rehearsal=false]")
    assert played.metrics.violations == 0
    assert played.states[-1, 0] == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_ssdre_keeps_the_power_limit_that_sdre_breaks(run, cart):
    scenario = cart(constraints=POWER, dt=0.05, duration=3.0)
    guarded, plain = run(scenario, "ssdre"), run(scenario, "sdre")
    assert guarded.metrics.violations == 0 < plain.metrics.violations
    assert guarded.states[-1, 0] == pytest.approx(2, abs=0.1)
    assert "inputs as states" not in controllers.make("sdre", scenario).describe()


@pytest.mark.slow
def test_a_barrier_state_on_the_input_gives_one_law_in_both_forms(cart):
    scenario = cart(
        dynamics=lambda x, u: [x[1], u[0] + u[0] ** 3 / 100], constraints=POWER | {"wall": lambda x: 3 - x[0]}
    )
    reduced, augmented = (SSDRE(scenario, form=form, rehearsal=False) for form in ("reduced", "augmented"))
    for obs in np.random.default_rng(0).uniform([0, 0, 2], [1, 0.3, 2], (8, 3)):
        np.testing.assert_allclose(reduced.act(obs), augmented.act(obs), rtol=1e-6)
    assert reduced.solver_failures == augmented.solver_failures == 0
