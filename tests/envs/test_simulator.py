"""The simulator against SciPy, on equations that are written out again here in NumPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import envs
from envs import Scenario


def masses(x, u):
    speed = x[2:]
    return [*speed, *(u - (0.8 + 0.2 * np.exp(-100 * abs(speed))) * np.tanh(speed) - speed - x[:2])]


def cables(x, u):
    right, left = np.hypot(0.9 - x[0], 0.4 - x[2]), np.hypot(0.9 + x[0], 0.4 - x[2])
    sideways = u[0] * (0.9 - x[0]) / right - u[1] * (0.9 + x[0]) / left
    return [x[1], sideways / 0.2, x[3], (0.4 - x[2]) * (u[0] / right + u[1] / left) / 0.2 - 9.81]


def van_der_pol(v):
    return [v[1], -v[0] + (1 - v[0] ** 2) * v[1]]


def mechanical_cost(e, u):
    return 1e3 * e @ e / (e @ e + 1e-3) + u @ u


def robots_cost(e, u):
    a, b = e[:2] @ e[:2], e[2:] @ e[2:]
    return 20 * a / (a + 0.01) + 10 * b / (b + 0.01) + u @ u


# plant, reference, error, running cost, margins
EQUATIONS = {
    "mechanical": (masses, van_der_pol, lambda x, v: x[:2] - v, mechanical_cost, lambda x: 9 - x[:2] ** 2),
    "mechanical-conflict": (
        masses,
        lambda v: np.array([[0, 1, 0, 0], [-1, -1, 0, 1], [0, 0, 0, 1], [0, 0, -1, 0]]) @ v,
        lambda x, v: x[:2] - v[:2],
        mechanical_cost,
        lambda x: 9 - x[:2] ** 2,
    ),
    "mechanical-ring": (
        masses,
        van_der_pol,
        lambda x, v: x[:2] - v,
        mechanical_cost,
        lambda x: [*(9 - x[:2] ** 2), x[:2] @ x[:2] - 0.25],
    ),
    "two-robots": (
        lambda x, u: u,
        lambda v: [v[1], -v[0], v[3] / 2, -v[2] / 2],
        lambda x, v: x - v,
        robots_cost,
        lambda x: np.linalg.norm([x[:2] - 2, x[2:] - 2, x[:2] - x[2:]], axis=1) ** 2 - [2.25, 2.25, 0.01],
    ),
    "cable-robot": (
        cables,
        lambda v: [0, 0],
        lambda x, v: x[::2] - v,
        lambda e, u: e @ e / (e @ e + 1e-3) + 100 * u @ u,
        lambda x: [(x[0] + 0.2) ** 2 + x[2] ** 2 - 0.01],
    ),
}


@pytest.mark.parametrize("suite", ["paper", "slow"])
@pytest.mark.parametrize("name", EQUATIONS)
def test_states_and_scores_match_an_adaptive_integration(name, suite):
    plant, reference, error, cost, margins = EQUATIONS[name]
    env = envs.make(name, suite=suite)
    dt = {"paper": 0.01, "slow": 0.05}[suite]
    obs, _ = env.reset(seed=0, options={"episode": 0})

    def rate(t, y, u):
        x, v = y[:4], y[4:-2]
        return [*plant(x, u), *reference(v), np.linalg.norm(error(x, v)), cost(error(x, v), u)]

    y, least, effort, total = np.append(obs, [0, 0]), min(margins(obs[:4])), 0.0, 0.0
    env.action_space.seed(1)
    for _ in range(round(0.4 / dt)):
        u = 2 + 0.1 * env.action_space.sample() if name == "cable-robot" else env.action_space.sample()
        path = solve_ivp(rate, (0, dt), y, args=(u,), rtol=1e-10, atol=1e-12, dense_output=True)
        y, effort = path.y[:, -1], effort + dt * u @ u
        margin = min(min(margins(x)) for x in path.sol(np.arange(1e-3, dt + 1e-9, 1e-3))[:4].T)
        obs, reward, _, _, info = env.step(u)
        least, total = min(least, margin), total + reward
        assert info["margin"] == pytest.approx(margin, abs=5e-3)

    metrics = env.unwrapped.metrics()
    np.testing.assert_allclose(obs, y[:-2], atol=2e-4)
    assert (metrics.J_e, metrics.J, -total) == pytest.approx((y[-2], y[-1], y[-2]), rel=1e-4)
    assert metrics.effort == pytest.approx(effort)
    assert metrics.min_margin == pytest.approx(least, abs=5e-3)


def line(**keywords):
    defaults = {
        "name": "line",
        "dynamics": lambda x, u: u,
        "output": lambda x: x,
        "reference_dynamics": lambda v: [0],
        "reference_output": lambda v: v,
        "constraints": {},
        "x0": [0.0],
        "v0": [1.0],
        "u_min": [-10],
        "u_max": [10],
        "duration": 1.0,
    }
    return Scenario(**defaults | keywords)


def hold(scenario, u):
    env = envs.make(scenario)
    env.reset(seed=0)
    while True:
        obs, _, terminated, truncated, _ = env.step([u])
        if terminated or truncated:
            return obs, env.unwrapped.metrics()


def test_a_violation_between_two_samples_is_seen():
    # At speed 1 the samples fall on multiples of 0.01, and the state is in the slit for 3 ms.
    _, metrics = hold(line(constraints={"slit": lambda x: (x[0] - 0.505) ** 2 - 0.0015**2}), 1.0)
    assert metrics.violations == 1
    assert metrics.violation_time == pytest.approx(0.003)
    assert metrics.min_margin == pytest.approx(-(0.0015**2))


def test_the_boundary_itself_is_unsafe_and_there_is_no_tolerance():
    wall = {"wall": lambda x: ca.if_else(x[0] < 0.5, 1, 0)}
    assert hold(line(constraints=wall), 1.0)[1].violations > 0
    assert hold(line(constraints={"wall": lambda x: 1 + 1e-9 - x[0]}), 1.0)[1].violations == 0


def test_an_undefined_margin_is_a_violation():
    _, metrics = hold(line(constraints={"root": lambda x: ca.sqrt(0.5055 - x[0]), "far": lambda x: 9}), 1.0)
    assert metrics.violations == 50


def test_scores_match_their_closed_forms():
    # x = 1 − e^{−5t}, so the error is e^{−5t}.
    scenario = line(dynamics=lambda x, u: u - 5 * x, Q=3.0, R=2.0, tolerance=0.1)
    _, metrics = hold(scenario, 5.0)
    assert metrics.J_e == pytest.approx((1 - np.exp(-5)) / 5, rel=1e-6)
    assert pytest.approx(3 * (1 - np.exp(-10)) / 10 + 2 * 25, rel=1e-6) == metrics.J
    assert metrics.settle_time == pytest.approx(np.log(10) / 5, abs=1e-3)
    assert hold(scenario, 4.0)[1].settle_time is None


def test_passing_through_the_target_is_not_settling():
    assert hold(line(tolerance=0.1), 2.0)[1].settle_time is None


def test_a_plant_much_faster_than_the_period_is_resolved():
    obs, metrics = hold(line(dynamics=lambda x, u: 2000 * (u - x), duration=0.1), 1.0)
    assert obs[0] == pytest.approx(1.0, abs=1e-5)
    assert metrics.J_e == pytest.approx(1 / 2000, rel=5e-3)


@pytest.mark.parametrize(
    "dynamics",
    [lambda x, u: u + x**2, lambda x, u: u + ca.sqrt(1 - x), lambda x, u: u + 100 * x],
    ids=["finite escape", "undefined", "exponential"],
)
def test_a_runaway_ends_as_diverged_with_finite_numbers(dynamics):
    obs, metrics = hold(line(dynamics=dynamics), 10.0)
    assert metrics.diverged
    assert np.isfinite([*obs, metrics.J_e, metrics.J]).all()


@pytest.mark.parametrize(("bump", "violated"), [(1.0, True), (-1.0, False)])
def test_a_verdict_does_not_rest_on_the_interpolant(bump, violated):
    # In one step x follows a parabola of height 1, plus a bump that no cubic through the step's ends sees.
    def rate(x, u, t):
        s = t / 0.01
        return [(4 * (1 - 2 * s) + bump * 16 * 2 * s * (1 - s) * (1 - 2 * s)) / 0.01 + 0 * u[0]]

    wall = 1.5 if violated else 0.5
    scenario = Scenario(
        name="bump",
        dynamics=rate,
        output=lambda x: x,
        reference=[0.0],
        constraints={"wall": lambda x: wall - x[0]},
        x0=[0.0],
        state_scale=[1.0],
        u_min=[-1],
        u_max=[1],
        duration=0.01,
        dt=0.01,
    )
    env = envs.make(scenario)
    env.reset(seed=0)
    info = env.step([0.0])[4]
    assert info["cost"] == violated
    assert info["margin"] == pytest.approx(-0.5 if violated else 0.25, abs=0.05)
