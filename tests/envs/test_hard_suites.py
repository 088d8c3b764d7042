import copy
import pickle

import casadi as ca
import gymnasium
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are

import envs
from envs import Parameter, suites
from envs.definition import gusts
from envs.scenarios import NAMES, in_force


@pytest.fixture(scope="module")
def integrator(cart):
    """Its state shows every input that it was given."""
    return cart.replace(dynamics=lambda x, u: u, x0=[0.0], u_min=[-1e4], u_max=[1e4], dt=0.1, duration=400.0)


def run(scenario, suite, policy, episode=1):
    """The true states and the observations."""
    env = envs.make(scenario, suite=suite).unwrapped
    seen, true = [env.reset(seed=0, options={"episode": episode})[0]], [env.state]
    for step in range(env.scenario.steps):
        seen.append(env.step(policy(step, seen[-1]))[0])
        true.append(env.state)
    return np.array(true), np.array(seen)


@pytest.mark.parametrize(("suite", "low", "high"), [("parameters", 1, 4), ("rough", 1.5, 3)])
def test_parameters_fill_their_ranges(cart, suite, low, high):
    scenario = cart.replace(
        parameters={"mass": Parameter(2, 1, 4), "unused": Parameter(0, -1, 1)},
        dynamics=lambda x, u, p: [x[1], u[0] / p["mass"]],
    ).under(suite)
    assert (scenario.uncertainty.parameters, scenario.uncertainty.gain) == ({"mass": (low, high)}, 0)
    masses = [suites.numbered_draw(scenario, 0, k).hidden["parameters"][0] for k in range(400)]
    assert np.quantile(masses, [0, 0.5, 1]) == pytest.approx([low, (low + high) / 2, high], abs=0.2)


def test_the_plant_and_its_constraints_have_the_true_parameters(cart):
    scenario = cart.replace(
        parameters={"mass": Parameter(2, 1, 4), "wall": Parameter(1, -1, 2)},
        dynamics=lambda x, u, p: [x[1], u[0] / p["mass"]],
        constraints={"wall": lambda x, p: p["wall"] - x[0]},
    ).under("parameters")
    env = envs.make(scenario).unwrapped
    for episode in range(10):
        mass, wall = (draw := suites.numbered_draw(scenario, 0, episode)).hidden["parameters"]
        assert env.reset(seed=0, options={"episode": episode})[1]["margin"] == wall - draw.x0[0] > 0
        obs, *_, info = env.step([6.0])
        assert obs[1] == pytest.approx(draw.x0[1] + 0.06 / mass)
        assert info["margin"] == pytest.approx(wall - obs[0], abs=0.01)


def test_without_parameters_the_gains_are_wrong(cart):
    assert [cart.under(suite).uncertainty.gain for suite in ("parameters", "rough")] == [0.2, 0.1]


@pytest.mark.parametrize("episode", range(4))
def test_a_gust_is_bounded_smooth_and_partly_steady(integrator, episode):
    true, seen = run(integrator.replace(duration=40.0), "gusts", lambda *_: [0.0], episode)
    push = np.diff(true[:, 0]) / 0.1 / 1000
    assert np.abs(push).max() <= 1 and np.abs(np.diff(push)).max() < 0.1
    assert np.ptp(push) > 0.2 and abs(push.mean()) > 0.15
    np.testing.assert_array_equal(true, seen)


def test_a_gust_against_scipy(cart):
    scenario = cart.replace(dynamics=lambda x, u: [x[1], u[0] - ca.sin(x[0])], gust=[0.1, 2]).under("gusts")
    draw = suites.numbered_draw(scenario, 0, 1)
    steady, cycles, phases = np.split(draw.hidden["gust"], [1, 1 + gusts.WAVES], axis=1)

    def rate(t, x):
        push = steady[:, 0] + np.sin(2 * np.pi * cycles * t / 4 + phases).sum(axis=1) / 6
        return np.array([x[1], -np.sin(x[0])]) + [0.1, 2] * push

    expected = solve_ivp(rate, (0, 4), draw.x0, rtol=1e-9, atol=1e-9).y[:, -1]
    np.testing.assert_allclose(run(scenario, "gusts", lambda *_: [0.0])[0][-1, :2], expected, atol=2e-3)


def test_late_inputs_act_in_order_and_the_last_one_holds(integrator):
    true, _ = run(integrator, "jitter", lambda step, _: [step + 1.0])
    applied = np.round(np.diff(true[:, 0]) / 0.1)
    age = np.arange(1, len(applied) + 1) - applied
    # The input of k periods ago has arrived with a chance of 0.95 (k + 1) / 4, and the newest one acts.
    arrived = 0.95 * np.array([1, 2, 3, 4]) / 4
    expected = arrived * np.cumprod([1, *(1 - arrived[:-1])])
    assert (np.diff(applied) >= 0).all() and age.max() > 3
    assert [np.mean(age == k) for k in range(4)] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("suite", "most", "share"), [("jitter", 3, 1), ("rough", 2, 0.5)])
def test_lateness_and_losses(integrator, suite, most, share):
    scenario = integrator.under(suite)
    late = scenario.stresses[0].sample(scenario, np.random.default_rng(0), 40_000)
    assert late[late < np.inf].max() == scenario.uncertainty.jitter == most
    assert (np.mean(late == np.inf), late[late < np.inf].mean()) == pytest.approx(
        (0.05 * share, 1.5 * share), rel=0.1
    )


def test_jitter_does_not_get_round_a_rate_limit(integrator):
    true, _ = run(integrator.replace(du_max=[10], duration=20.0), "jitter", lambda *_: [1e4])
    assert np.diff(true[:, 0], 2).max() / 0.1 == pytest.approx(1)


@pytest.mark.slow
def test_the_filter_is_a_kalman_filter(cart):
    scenario = cart.replace(measure=lambda x: x[0], noise_std=0.01, duration=50.0).under("sensors")
    true, seen = run(scenario, "sensors", lambda _, obs: [-obs[0] - obs[1]])
    F, C, R = np.array([[1, 0.01], [0, 1]]), np.array([[1.0, 0]]), np.array([[1e-4 * 13 / 12]])
    P = solve_discrete_are(F.T, C.T, np.diag([0, 1e-4]), R)
    gain = P @ C.T / (C @ P @ C.T + R)
    # With an exact model, only the readings' noise passes through the filter.
    errors = solve_discrete_are(
        ((np.eye(2) - gain @ C) @ F).T, np.zeros((2, 1)), gain @ R @ gain.T, np.eye(1)
    )
    assert (seen - true)[:, :2].std(axis=0) == pytest.approx(np.sqrt(np.diag(errors)), rel=0.1)
    assert (np.abs(seen - true)[:, :2] < scenario.uncertainty.estimate).all()


def test_only_what_is_measured_reaches_the_controller(cart):
    """From its speed alone, a cart's position stays as wrong as it was at first."""
    true, seen = run(cart.replace(measure=lambda x: x[1], noise_std=[0.5, 1e-4]), "sensors", lambda *_: [0.1])
    assert abs(seen - true)[0, 0] > 0.01 and np.ptp((seen - true)[:, 0]) < 1e-3


def test_more_states_are_sensed_if_the_outputs_hide_them(cart):
    chain = cart.replace(dynamics=lambda x, u: [x[1], x[2], u[0] - x[2]], x0=[0, 0, 0], output=lambda x: x[2])
    assert (cart.sensing.sensors.added, chain.sensing.sensors.added) == ((), (0,))


@pytest.mark.parametrize("name", NAMES)
def test_the_papers_plants_sense_their_positions(name):
    assert in_force(name).sensing.sensors.measure.size == (4 if name == "two-robots" else 2)


@pytest.mark.slow
def test_the_cable_robot_is_found_from_its_cable_lengths():
    scenario = in_force("cable-robot", "sensors").replace(duration=2.0)
    assert scenario.sensing.sensors.measure([0, 0, 0, 0]) == pytest.approx(np.hypot(0.9, 0.4))
    true, seen = run(scenario, "sensors", lambda _, obs: scenario.idle_input(obs[:4]))
    assert 1e-4 < np.abs(seen - true)[:, [0, 2]].max() < 0.01


@pytest.mark.parametrize("suite", suites.HARD_SUITES)
def test_a_copy_in_mid_episode_carries_on_exactly(suite):
    env = envs.make("cable-robot", suite=suite)
    env.reset(seed=1)
    env.step([2.0, 2.5])
    twins = [env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    for _ in range(20):
        first, *others = (twin.step([2.4, 2.4])[0].tolist() for twin in twins)
        assert others == [first, first]


@pytest.mark.parametrize("suite", ["noise", *suites.HARD_SUITES])
def test_the_vector_environment_gives_the_same_numbers(suite):
    """Copies drop their loads and restart at different times."""
    modes = ("vector_entry_point", "sync")
    pair = [gymnasium.make_vec("SafeTrack/CableRobot-v0", 3, mode, suite=suite) for mode in modes]
    np.testing.assert_array_equal(*(batch.reset(seed=1)[0] for batch in pair))
    for action in np.random.default_rng(0).uniform(0, 4, (300, 3, 2)):
        np.testing.assert_array_equal(*(batch.step(action)[0] for batch in pair))
