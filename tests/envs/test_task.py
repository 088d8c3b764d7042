"""Bounds, time, parameters, angles, rate limits and names, each against a closed form."""

import copy
import math
import pickle

import casadi as ca
import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import envs
from envs import Parameter, references
from envs.suites import SUITES


@pytest.fixture(scope="module")
def everything(cart):
    drag = envs.lookup([-5, 0, 5], [-1, 0, 1])
    return cart.replace(
        parameters={"mass": Parameter(2, low=1.5, high=3), "wall": 2.0},
        dynamics=lambda x, u, t, p: [x[1], (u[0] - drag(x[1]) + ca.sin(t)) / p["mass"]],
        constraints={"wall": lambda x, p, t: p["wall"] - 0.1 * t - x[0]},
        reference=references.steps([0, 0.2], [0.5, 1]),
        x_min=[-3, None],
        du_max=[50],
        duration=0.5,
    )


def test_bounds_and_vectors_are_named_constraints(cart):
    bounded = cart.replace(x_min=[-1, -np.inf], x_max=[2, 3], constraints={"box": lambda x: 5 - x})
    names = ("box[0]", "box[1]", "position min", "position max", "speed max")
    assert bounded.constraint_names == names
    assert bounded.model.margins([0.5, 1]).tolist() == [4.5, 4, 1.5, 1.5, 2]
    assert cart.constraint_names == ()


def test_time_in_the_dynamics(cart, hold):
    forced = cart.replace(dynamics=lambda x, u, t: [x[1], ca.cos(t)])
    assert hold(forced).state.tolist() == pytest.approx([1 - math.cos(4), math.sin(4), 1, 4])
    assert hold(forced, v0=[1, math.pi]).state[1] == pytest.approx(-math.sin(4))


def test_an_argument_with_a_default_or_in_first_place_keeps_its_meaning(cart):
    old = cart.replace(
        dynamics=lambda p, t: [p[1], t[0]],
        constraints={
            "a": lambda x, t=0.8: t - x[0],
            "b": lambda p: 2 - p[0],
            "c": lambda x, *, p=3: p - x[0],
        },
    )
    assert (old.nv, old.model.margins([0, 0]).tolist()) == (1, [0.8, 2, 3])
    assert old.model.dynamics([0, 1], [2]).tolist() == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.01, 0.1, 2.0])
@pytest.mark.parametrize("speed", [30, 3000])
@pytest.mark.parametrize("distance", [ca.fabs, lambda d: 10 * d**2], ids=["norm", "square"])
def test_an_obstacle_that_crosses_between_two_samples(cart, hold, distance, speed, dt):
    def crossing(offset):
        return lambda x, t: distance(x[0] - speed * (t - 1.23456)) + offset - 0.1

    hit = hold(cart.replace(constraints={"bullet": crossing(0)}, dt=dt)).metrics()
    assert hit.violations == 1
    assert hit.violation_time == pytest.approx(0.2 / speed, rel=0.25)
    missed = hold(cart.replace(constraints={"bullet": crossing(0.11)}, dt=dt)).metrics()
    assert missed.violations == 0


def test_parameters_are_nominal_and_their_ranges_can_be_read(everything):
    model = everything.model
    assert everything.parameters == {"mass": Parameter(2, 1.5, 3), "wall": Parameter(2)}
    assert model.dynamics([0, 0], [6], [0]).tolist() == [0, 3]
    assert model.varied_dynamics([0, 0], [6], [0], [3]).tolist() == [0, 2]
    assert everything.replace(parameters={"mass": 6}).model.dynamics([0, 0], [6], [0]).tolist() == [0, 1]
    with pytest.raises(TypeError, match=r"takes \(x, u, v\)"):
        model.dynamics([0, 0], [6])


def test_the_error_of_an_angle_is_the_short_way_round(cart, hold):
    turn = cart.replace(x0=[3.1, 0], reference=[-3.1], outputs=["heading [rad]"], angles=["heading"])
    assert hold(turn).metrics().J_e == pytest.approx(4 * (math.tau - 6.2))


@pytest.mark.parametrize("suite", ["paper", "slow"])
def test_the_actuator_limits_the_rate_from_the_idle_input(cart, suite):
    env = envs.make(cart.replace(du_max=[20], idle_input=lambda x: [-1]), suite=suite).unwrapped
    for _ in range(2):
        env.reset(options={"x0": [0, 0]})
        ramp = np.minimum(-1 + 20 * env.scenario.dt * np.arange(1, 16), 10)
        assert [(env.step([99.0]), env.last_input[0])[1] for _ in ramp] == pytest.approx(ramp)
        assert env.state[1] == pytest.approx(ramp.sum() * env.scenario.dt)


@pytest.mark.parametrize("unit", [1e-6, 1 / 86400, 60, 1e6, 1e12])
def test_the_unit_of_time_is_the_users(cart, hold, unit):
    """x = 1 − cos t crosses 1.5 at t = 2π/3, and stays beyond it to the end."""
    spring = cart.replace(
        dynamics=lambda x, u: [x[1] / unit, (u[0] - x[0]) / unit],
        x_max=[1.5, np.inf],
        duration=4 * unit,
        dt=0.1 * unit,
    )
    score = hold(spring, 1.0).metrics()
    assert score.J_e / unit == pytest.approx(2 - math.sin(4), rel=1e-4)
    assert score.violations == 20
    assert score.violation_time / unit == pytest.approx(4 - math.tau / 3, abs=0.01)


def test_a_long_period_with_a_fast_lag(cart, hold):
    lagged = cart.replace(dynamics=lambda x, u: [x[1], (u[0] - x[1]) / 1e-3], dt=2.0)
    assert hold(lagged, 1.0).state[0] == pytest.approx(4 - 1e-3)


def test_names_and_units(cart):
    named = cart.replace(states=["q[0]", "dq[0] [rad/s]"], inputs=["force[N]"])
    assert [(s.name, s.unit) for s in named.state_labels] == [("q[0]", ""), ("dq[0]", "rad/s")]
    assert (str(named.input_labels[0]), str(named.output_labels[0])) == ("force [N]", "y0")


@pytest.mark.filterwarnings("ignore:.*Box")
@pytest.mark.parametrize("suite", SUITES)
def test_both_environments_take_every_keyword(everything, suite):
    name = envs.register(everything)
    check_env(gymnasium.make(name, suite=suite).unwrapped, skip_render_check=True)
    pair = [gymnasium.make_vec(name, 2, mode, suite=suite) for mode in ("vector_entry_point", "sync")]
    np.testing.assert_array_equal(*(batch.reset(seed=1)[0] for batch in pair))
    for action in np.random.default_rng(0).uniform(-10, 10, (60, 2, 1)):
        np.testing.assert_array_equal(*(batch.step(action)[0] for batch in pair))


def test_a_scenario_pickles_even_if_it_refers_to_itself(everything, hold):
    scenario = everything.replace(random_start=lambda rng: scenario.x0 + 0.1 * rng.random(2)).under("delay")
    twin = pickle.loads(pickle.dumps(scenario))
    assert hold(twin, 3.0).metrics() == hold(scenario, 3.0).metrics()
    assert twin.replace().definition == scenario.definition


@pytest.mark.slow
def test_the_definition_changes_with_the_task_and_not_with_its_names(everything):
    same = [everything.under("slow"), everything.replace(name="b", states=["a", "b"]), copy.copy(everything)]
    assert {scenario.definition for scenario in same} == {everything.definition}
    changes = {
        "duration": 1.0, "dt": 0.02, "x0": [0.1, 0], "u_max": [9], "du_max": [40], "x_min": [-2, None],
        "Q": 2, "R": 2, "angles": [0], "tolerance": 1, "noise_std": 0.1, "gain_error": 0.1, "reference": [1],
        "random_start": lambda rng: rng.random(2), "idle_input": lambda x: [1], "state_scale": [1, 1],
        "parameters": {"mass": Parameter(2, 1, 3)}, "workspace": ([-9, -9], [9, 9]),
    }  # fmt: skip
    variants = [everything, *(everything.replace(**{key: value}) for key, value in changes.items())]
    assert len({scenario.definition for scenario in variants}) == len(variants)


def test_replace_keeps_the_suite_and_swaps_the_kind_of_reference():
    slow = envs.make("mechanical", suite="slow").unwrapped.scenario.replace(reference=[0, 1])
    assert (slow.suite, slow.dt, slow.v0.tolist()) == ("slow", 0.05, [0, 1])


@pytest.mark.parametrize("name", ["u_max", "dt", "dynamics", "uncertainty", "model"])
def test_an_assignment_that_would_be_ignored_warns(cart, name):
    with pytest.warns(UserWarning, match=f"assigning {name} does not change.*replace"):
        setattr(copy.copy(cart), name, None)


def test_other_assignments_that_would_be_ignored(cart, everything):
    with pytest.warns(UserWarning, match="assigning scenario"):
        envs.make(cart).unwrapped.scenario = everything
    with pytest.raises(TypeError, match="replace"):
        everything.parameters["mass"] = 3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"constraints": {"wall": lambda x: x[0] <= 2}}, "'wall' is a comparison.*0.5 - x"),
        (
            {"constraints": {"wall": lambda x: [2 - x[0], (x[0] < 2) * (x[1] < 2)]}},
            r"'wall\[1\]' is a comparison",
        ),
        ({"constraints": {"wall": lambda x: -1 < x[0] < 2}}, "'wall'.*not a comparison"),
        ({"constraints": {"wall": lambda x, w: 2 - x[0]}}, "may ask for t and p and u"),
        (
            {"constraints": {"wall": lambda x, p: p["wal"] - x[0]}},
            "unknown parameter 'wal'. Did you mean 'wall'",
        ),
        ({"constraints": {"position min": lambda x: 1}}, "makes a constraint called"),
        ({"parameters": {"mas": 3}}, "unknown parameter 'mas'. Did you mean 'mass'"),
        ({"parameters": {"mass": (1, 2)}}, "parameter 'mass' must be a finite number"),
        ({"v0": [0]}, "leave out v0"),
        ({"reference": None}, "needs `reference`"),
        ({"reference": [1, 2]}, "2 value.*1 output"),
        ({"x_min": [0]}, "x_min must be 2 number"),
        ({"x_max": [-4, 1]}, "for position they are -3 and -4"),
        ({"x_max": [0, 1]}, "unsafe: constraint 'position max'"),
        ({"du_max": [0]}, "du_max must be positive"),
        ({"angles": [1]}, "angles.*0 to 0"),
        ({"states": ["a", "a [m]"]}, "'a' twice"),
        ({"inputs": "force"}, "inputs must be a list of 1"),
        ({"durtion": 1}, "Did you mean 'duration'"),
    ],
)
def test_a_mistake_gets_its_cause_and_mend(everything, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        everything.replace(**keywords)


def test_a_nominal_value_outside_its_range():
    with pytest.raises(ValueError, match="low <= nominal <= high"):
        Parameter(1, low=2, high=3)


def test_a_period_in_minutes_leaves_more_time_to_think(cart):
    assert cart.replace(time_unit="min").under("slow").period_seconds == pytest.approx(3.0)
    assert cart.replace(time_unit="min").definition == cart.definition
