import math

import casadi as ca
import gymnasium
import numpy as np
import pytest

import envs
from benchmark.scenario_text import load_scenario
from envs.scenarios import in_force
from envs.suites import SUITES


@pytest.fixture(scope="module")
def pendulum(repo):
    return load_scenario(f"{repo}/examples/pendulum.py:pendulum")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"dynamics": lambda x, u: [x[1], math.sin(x[0])]}, r"dynamics .*casadi\.sin"),
        ({"dynamics": lambda x, u: [x[1], u[0] if x[0] > 0 else 0]}, r"dynamics .*line \d+.*if_else"),
        ({"dynamics": lambda x, u: [x[1]]}, "dynamics must return 2 values, but returns 1"),
        ({"dynamics": lambda x, u: [x[2], u[0]]}, "dynamics .*out of range"),
        ({"dynamics": lambda x: x}, "dynamics .*argument"),
        ({"dynamics": lambda x, u: [x[1], 1 / (x[0] - 0.1)]}, "dynamics is not finite at x0"),
        ({"dynamics": lambda x, u: [x[1], ca.SX.sym("mass")]}, "dynamics .*its own arguments"),
        ({"output": lambda x: None}, "output must return"),
        ({"reference_output": lambda v: v}, "reference_output must return 1 values"),
        (
            {"reference_dynamics": lambda v: [v[1], math.cos(v[0])]},
            "reference_dynamics .*symbol into a number",
        ),
        ({"reference_dynamics": lambda v: [0, v[1] ** 2]}, "reference_dynamics does not stay finite"),
        ({"constraints": {"tilt": lambda x: max(x[0], 1)}}, "constraint 'tilt' .*fmax"),
        ({"constraints": {"all": lambda x: 1 - x @ x.T}}, "constraint 'all' must return a vector"),
        ({"x0": [0.6, 0]}, "unsafe: constraint 'tilt'"),
        ({"x0": [[0, 0], [0]]}, "x0 must hold real numbers"),
        ({"u_max": [-20]}, "u_min .* below u_max"),
        ({"u_max": [np.inf]}, "u_max must be finite"),
        ({"u_max": [1, 2]}, "u_max must have shape"),
        ({"duration": 1e12}, "an episode may have 1 to 1,000,000 steps"),
        ({"duration": 0.001}, "an episode may have"),
        ({"dt": 0}, "dt must be a positive number"),
        ({"Q": np.eye(2)}, "Q must be 1×1"),
        ({"Q": lambda e: -1 - e[0] ** 2}, "Q must be positive semi-definite"),
        ({"R": 0}, "R must be positive definite"),
        ({"workspace": ([1, -1], [2, 1])}, "outside the workspace"),
        ({"random_start": [1, 2, 3]}, "random_start must be a function or"),
        ({"name": "../up"}, "name must be"),
        ({"gain_error": 1}, "gain_error must be below 1"),
    ],
)
def test_a_mistake_names_what_is_at_fault(pendulum, keywords, message):
    with pytest.raises(ValueError, match=message):
        pendulum.replace(**keywords)


def test_the_model_takes_numbers_and_symbols(pendulum):
    model, expected = pendulum.model, [2, 9.81 * np.sin(0.3) + 4]
    rate = model.dynamics([0.3, 2], np.array([4]))
    assert type(rate) is np.ndarray
    model.dynamics([0, 0], [0])
    assert rate.tolist() == pytest.approx(expected)
    for kind in (ca.SX, ca.MX):
        x = kind.sym("x", 2)
        assert ca.Function("f", [x], [model.dynamics(x, [4])])([0.3, 2]).nonzeros() == pytest.approx(expected)
    assert model.error(*pendulum.split([0.3, 0, 0.1, 0])).tolist() == pytest.approx([0.2])
    assert model.margins([0.3, 0]).tolist() == pytest.approx([0.16])
    assert model.reference([1, 2]).tolist() == [2, -1]
    with pytest.raises(ValueError, match=r"dynamics: x must have shape \(2,\)"):
        model.dynamics([1], [0])


@pytest.mark.parametrize("suite", SUITES)
def test_a_registered_scenario_works_in_every_suite(pendulum, suite):
    env = gymnasium.make(envs.register(pendulum), suite=suite)
    assert env.spec.id == "SafeTrackUser/Pendulum-v0"
    for seed in range(20):
        assert env.reset(seed=seed)[1]["margin"] > 0.12
        assert env.step([0.0])[1] < 0


def test_a_changed_built_in_scenario_does_not_take_the_published_id():
    assert envs.register(in_force("mechanical").replace(duration=1.0)) == "SafeTrackUser/Mechanical-v0"
    assert gymnasium.make("SafeTrack/Mechanical-v0").unwrapped.scenario.duration == 10
    with pytest.raises(ValueError, match="read-only"):
        in_force("mechanical").u_max[0] = 1e9


@pytest.mark.slow
def test_a_random_start_that_is_never_safe_says_so(pendulum):
    env = envs.make(pendulum.replace(random_start=lambda rng: [1.0, 0.0]), suite="starts")
    with pytest.raises(ValueError, match="no safe start"):
        env.reset()


def test_defaults_follow_a_change_of_units(pendulum):
    millirad = pendulum.replace(
        dynamics=lambda x, u: [1e3 * x[1], 9.81 * ca.sin(x[0] / 1e3) + 1e4 * u[0]],
        output=lambda x: [x[0] / 1e3],
        constraints={"tilt": lambda x: 500**2 - x[0] ** 2},
        x0=[100, 0],
        u_min=[-2e-3],
        u_max=[2e-3],
        name=pendulum.name,
    )
    ours, theirs = (envs.make(s, suite="noise").reset(seed=0)[0] for s in (millirad, pendulum))
    np.testing.assert_allclose(ours, theirs * [1e3, 1, 1, 1])
    np.testing.assert_allclose(millirad.R, 1e8 * pendulum.R)
