"""Each plant against physics that is worked out another way."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import envs
from envs.scenarios import FIELD_NAMES, built_in_name, in_force, published_name

RNG = np.random.default_rng(0)


def test_the_cart_and_pole_obey_lagranges_equations():
    cart, pole, half = 1.3, 0.07, 0.45
    for x, force in zip(RNG.normal(size=(20, 4)), RNG.normal(size=20), strict=True):
        coupling = pole * half * np.cos(x[2])
        mass = [[cart + pole, coupling], [coupling, 4 / 3 * pole * half**2]]
        forces = [force + pole * half * x[3] ** 2 * np.sin(x[2]), pole * half * 9.8 * np.sin(x[2])]
        rate = in_force("cartpole").model.varied_dynamics(x, [force], [0], [cart, pole, half])
        np.testing.assert_allclose(rate[[1, 3]], np.linalg.solve(mass, forces))


def test_the_quadrotor_is_a_rigid_body_with_four_rotors():
    inertia, arm = np.array([1.4e-5, 1.4e-5, 2.17e-5]), 0.0397 / np.sqrt(2)
    rotors = arm * np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])
    for x, u in zip(RNG.uniform(-1, 1, (20, 12)), RNG.uniform(0.03, 0.14, (20, 4)), strict=True):
        rate, attitude = in_force("quadrotor").model.dynamics(x, u), Rotation.from_euler("xyz", x[6:9])
        np.testing.assert_allclose(rate[3:6], attitude.apply([0, 0, u.sum() / 0.027]) - [0, 0, 9.8])
        turned = (attitude * Rotation.from_rotvec(1e-7 * x[9:])).as_euler("xyz")
        np.testing.assert_allclose(rate[6:9], (turned - x[6:9]) / 1e-7, atol=1e-5)
        torque = u @ np.cross(rotors, [0, 0, 1]) + [0, 0, 7.94e-12 / 3.16e-10 * (u @ [-1, 1, -1, 1])]
        np.testing.assert_allclose(inertia * rate[9:] + np.cross(x[9:], inertia * x[9:]), torque, atol=1e-12)


def test_a_car_that_holds_its_speed_loses_what_the_leader_does_not_drive(hold):
    resistance = 0.1 + 5 * 20 + 0.25 * 20**2
    lost = 16 * (3.2 / 2 + 3.8 + 8 / 2)
    assert hold(in_force("cruise"), resistance).state[:2] == pytest.approx([20, 60 - lost])


def test_the_cars_rear_axle_does_not_slip_and_turns_on_its_radius():
    rate = in_force("crossing").model.dynamics([0, 0, 0.7, 5], [0, np.tan(0.2)])
    along, across = np.array([np.cos(0.7), np.sin(0.7)]), np.array([-np.sin(0.7), np.cos(0.7)])
    np.testing.assert_allclose(rate[:2] - 1.422 * rate[2] * across, 5 * along)
    assert 5 / rate[2] == pytest.approx(2.578 / np.tan(0.2))


def test_the_reactor_settles_at_its_textbook_steady_state(hold):
    assert hold(in_force("reactor"), 300).state[:2] == pytest.approx([0.87725, 324.475], rel=1e-5)


@pytest.mark.parametrize("name", ["cartpole", "quadrotor", "crossing"])
def test_the_reference_itself_is_unsafe(name):
    scenario = in_force(name)
    path = scenario.reference_path
    states = np.tile(scenario.x0, (len(path), 1))
    states[:, : scenario.ny] = scenario.model.reference_output.at_each(path)
    broken = scenario.model.margins.at_each(states, path).min(axis=0) < 0
    assert broken.sum() == (3 if name == "crossing" else 2)


@pytest.mark.parametrize("name", FIELD_NAMES)
def test_a_field_scenario_is_built_in_and_has_no_design_from_the_paper(name):
    scenario = in_force(name)
    assert (built_in_name(scenario), published_name(scenario)) == (name, None)
    assert scenario.model.varied == tuple(scenario.parameters)
    assert envs.make(scenario.replace(duration=1.0)).spec.id == f"SafeTrackUser/{name.title()}-v0"
