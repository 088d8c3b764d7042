"""The designs that SSDRE and SDRE derive for a plant that is not the paper's."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import block_diag, solve_continuous_are

from benchmark.episode import play
from controllers.riccati.warm import tracking_gains
from controllers.ssdre import SDRE, SSDRE
from envs import Scenario, lookup, references

pytestmark = pytest.mark.slow


def mass(**keywords):
    defaults = {
        "name": "mass",
        "dynamics": lambda x, u: [x[1], u[0]],
        "output": lambda x: [x[0]],
        "reference": [1.0],
        "x0": [0.0, 0.0],
        "u_min": [-10],
        "u_max": [10],
        "duration": 5.0,
        "dt": 0.02,
    }
    return Scenario(**defaults | keywords)


def robot(**keywords):
    defaults = {
        "dynamics": lambda x, u: [u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1]],
        "output": lambda x: x[:2],
        "reference": [0.0, 2.0],
        "x0": [0, 0, 0],
        "u_min": [-1, -2],
        "u_max": [1, 2],
        "duration": 10.0,
    }
    return mass(**defaults | keywords)


def first_guess(scenario, method=SSDRE):
    played = play(scenario, method(scenario, rehearsal=False))
    assert played.solver_failures == played.metrics.violations == 0
    return played


def errors(scenario, played):
    return np.linalg.norm(scenario.model.error.at_each(*scenario.split(played.states)), axis=1)


FOLLOWED = {
    "a function of time": {"reference": lambda t: [ca.sin(t) + 0.1 * t**2]},
    "steps": {"reference": references.steps([0, 1, 2], [0, 1, -0.5])},
    "a step in the reference's own equations": {
        "reference": None,
        "reference_dynamics": lambda v: [1],
        "reference_output": lambda v: [ca.if_else(v[0] > 2, 1, 0)],
        "v0": [0],
    },
    "a path": {"reference": references.path([0, 3, 6], [0, 2, 1])},
    "a table": {"reference": lambda t: [lookup([0, 1, 6], [0, 0, 5])(t)]},
    "time in the dynamics": {"dynamics": lambda x, u, t: [x[1], u[0] + 3 * ca.sin(t)]},
    "a table in the dynamics": {"dynamics": lambda x, u: [x[1], u[0] - lookup([0, 0.5, 2], [0, 4, 5])(x[0])]},
    "a stiff actuator": {"dynamics": lambda x, u: [x[1], x[2], (u[0] - x[2]) / 1e-4], "x0": [0, 0, 0]},
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_any_reference_is_followed_without_lag(name):
    scenario = mass(**FOLLOWED[name], x_max=[9, *[np.inf] * (len(FOLLOWED[name].get("x0", "xv")) - 1)])
    # Feedback alone would trail a ramp of 1 by about 0.05.
    assert errors(scenario, first_guess(scenario))[-40:].max() < 0.005


def test_each_step_of_a_nonlinear_plant_is_held_without_offset():
    tank = mass(
        dynamics=lambda x, u: [u[0] - ca.sqrt(x[0])],
        reference=references.steps([0, 20], [0.5, 3]),
        x0=[1.0],
        u_min=[0],
        u_max=[3],
        duration=40,
        dt=0.25,
    )
    assert errors(tank, first_guess(tank))[[78, -1]].max() < 1e-3


@pytest.mark.parametrize("anchor", ["state", "target"])
def test_an_angle_takes_the_short_way(anchor):
    turn = mass(dynamics=lambda x, u: [x[1], u[0] + ca.sin(x[0])], x0=[3.1, 0], reference=[-3.1], angles=[0])
    played = play(turn, SDRE(turn, anchor=anchor, rehearsal=False))
    assert played.states[-1, 0] == pytest.approx(2 * np.pi - 3.1, abs=1e-3)


def test_a_heading_as_cosine_and_sine_takes_the_short_way():
    turn = mass(
        output=lambda x: [ca.cos(x[0]), ca.sin(x[0])], x0=[3.1, 0], reference=[np.cos(-3), np.sin(-3)]
    )
    assert first_guess(turn).states[-1, 0] == pytest.approx(2 * np.pi - 3, abs=1e-3)


WHEELED = {
    "beside it": {},
    "beside it, at a long period": {"dt": 0.1},
    "behind it": {"reference": [-2.0, 0.5]},
    "behind it, with no reverse": {"reference": [-2.0, 0.0], "u_min": [0, -2], "duration": 20.0},
    "on a circle": {"reference": lambda t: [ca.cos(t / 2), ca.sin(t / 2)]},
    "with its speed as a state": {
        "dynamics": lambda x, u: [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), u[1], u[0]],
        "x0": [0, 0, 0, 0],
    },
}


@pytest.mark.parametrize("name", WHEELED)
def test_a_wheeled_robot_is_steered_to_a_target(name):
    scenario = robot(**WHEELED[name])
    assert errors(scenario, first_guess(scenario))[-1] < 0.05


def test_a_moving_obstacle_is_kept_at_bay():
    pushed = mass(constraints={"plough": lambda x, t: 2 - t / 2 - x[0]})
    played = play(pushed, SSDRE(pushed))
    assert played.metrics.violations == 0
    assert -1 < played.states[-1, 0] < -0.5


def test_commands_keep_to_the_rate_limit():
    scenario = mass(du_max=[20], idle_input=lambda x: [-1])
    controller = SSDRE(scenario, rehearsal=False)
    played = play(scenario, controller)
    controller.reset()
    commands = [-1, *(controller.act(obs).item() for obs in played.states)]
    assert np.abs(np.diff(commands)).max() == pytest.approx(20 * scenario.dt)
    assert errors(scenario, played)[-1] < 0.01


def pendulum():
    return mass(
        dynamics=lambda x, u: [x[1], 9.81 * ca.sin(x[0]) + u[0]],
        constraints={"tilt": lambda x: 0.8 - x[0], "rate": lambda x: 4 - x[1] ** 2},
        u_min=[-15],
        u_max=[15],
        duration=3.0,
    )


def short_drive():
    return robot(constraints={"post": lambda x: 1.5 - x[1]}, duration=4.0, dt=0.05)


@pytest.mark.parametrize(
    ("method", "make", "seed"), [(SDRE, pendulum, 0), (SSDRE, pendulum, 1), (SDRE, short_drive, 2)]
)
def test_neither_units_nor_origins_change_the_score(in_other_units, method, make, seed):
    scenario = make()
    other, factor = in_other_units(scenario, seed)
    ours, theirs = (play(s, method(s)).metrics for s in (scenario, other))
    assert theirs.J_e / factor == pytest.approx(ours.J_e, rel=0.05)
    assert (theirs.violations > 0) == (ours.violations > 0) == (method is SDRE)


def test_the_rehearsal_improves_on_the_first_guess_and_says_so():
    scenario = pendulum()
    guessed, rehearsed = SDRE(scenario, rehearsal=False), SDRE(scenario)
    assert play(scenario, rehearsed).metrics.J_e < 0.97 * play(scenario, guessed).metrics.J_e
    assert "not rehearsed" in guessed.describe()["design"]
    assert "candidate" in rehearsed.describe()["design"]


def test_the_search_space_holds_the_chosen_design_and_leaves_nothing_to_rehearse():
    scenario = pendulum()
    chosen, space = SSDRE(scenario).design.choices, SSDRE.search_space(scenario)
    settings = {name: getattr(chosen, name) for name in space}
    assert all(span.low <= settings[name] <= span.high for name, span in space.items() if name != "anchor")
    again = SSDRE(scenario, **settings)
    assert again.design.choices == chosen
    assert "not rehearsed" in again.describe()["design"]


def test_eliminating_the_barrier_states_leaves_the_input_and_the_gains_as_they_are():
    rng = np.random.default_rng(0)
    A, B, walls = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(12, 3))
    scenario = mass(
        dynamics=lambda x, u: A @ x + B @ u,
        constraints={"walls": lambda x: 1 + walls @ x},
        x0=[0, 0, 0],
        u_min=[-9, -9],
        u_max=[9, 9],
    )
    controller = SSDRE(scenario, Q=5, R=1, q_z=0.1, gamma=0.3, trim=[0, 0], p=lambda x, v: 1)
    assert controller.law.problems[0].A.shape == (3, 3)
    H = np.array([[1, 0, 0, -1]])
    for obs in rng.uniform(-0.1, 0.1, (5, 4)):
        z = 1 / (1 + walls @ obs[:3])
        slope = -(z**2)[:, None] * walls
        A_z = block_diag(A, np.zeros((13, 13)))
        A_z[4:, :3] = slope @ A
        G_z = np.vstack([B, [0, 0], slope @ B])
        Q_z = block_diag(5 * H.T @ H, 0.1 * np.eye(12))
        K = G_z.T @ solve_continuous_are(A_z - 0.3 * np.eye(16), G_z, Q_z, np.eye(2))
        np.testing.assert_allclose(controller.act(obs), -K @ np.append(obs, z), rtol=1e-6)
        np.testing.assert_allclose(np.hstack(controller.gains(obs)), K, atol=1e-7 * np.abs(K).max())


def test_the_law_alone_says_what_a_step_does():
    """As another implementation would read it, on a plant that uses the memory and the fallback."""
    scenario = robot(du_max=[2, 5], constraints={"wall": lambda x: 1 - x[1]})
    controller, rng = SSDRE(scenario, rehearsal=False), np.random.default_rng(0)
    law, memory = controller.law, np.zeros(3)

    def values(obs, *parts):
        return [m.full() for m in ca.Function("parts", [law.obs, law.memory], parts).call([obs, memory])]

    for obs in rng.uniform(-2, 2, (12, 5)):
        problem = next(p for p in law.problems if values(obs, p.defined)[0])
        *matrices, xi, w, trim, low, high = values(
            obs, *problem.matrices, problem.xi, problem.w, law.trim, law.low, law.high
        )
        F, F_w = tracking_gains(*matrices)
        u = np.clip(trim + F @ xi + F_w @ w, low, high).ravel()
        np.testing.assert_allclose(controller.act(obs), u, atol=1e-6)
        memory = np.append(u, 1)
    assert controller.solver_failures > 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"anchor": "origin"}, "Choose from: target, state"),
        ({"q_max": 0}, "q_max must be"),
        ({"q_max": 1, "Q": 1}, "use q_scale instead"),
        ({"foresight": -1}, "foresight must be"),
        ({"gamma": [1, 2]}, "gamma must be one number"),
    ],
)
def test_a_bad_setting_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        SSDRE(mass(), **keywords)
