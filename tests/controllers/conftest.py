import casadi as ca
import numpy as np
import pytest

import controllers
from benchmark.episode import Rollout
from benchmark.scenario_text import load_scenario
from envs import Scenario


def cart(**keywords):
    """A mass that is asked to go to 2, through a wall at 1."""
    defaults = {
        "name": "cart",
        "dynamics": lambda x, u: [x[1], u[0]],
        "output": lambda x: [x[0]],
        "reference_dynamics": lambda v: [0],
        "reference_output": lambda v: v,
        "constraints": {"wall": lambda x: 1 - x[0]},
        "x0": [0.0, 0.0],
        "v0": [2.0],
        "u_min": [-10],
        "u_max": [10],
        "duration": 5.0,
    }
    return Scenario(**defaults | keywords)


# Each can reach its reference safely.
AWKWARD = {
    "gravity and a target at the origin": {
        "dynamics": lambda x, u: [x[1], u[0] - 9.81],
        "x0": [-1.0, 0.0],
        "v0": [0.0],
        "u_min": [0],
        "u_max": [25],
    },
    "drag with a kink at rest": {
        "dynamics": lambda x, u: [x[1], u[0] + 1 - ca.sqrt(x[1] ** 2) * x[1]],
        "v0": [0.5],
    },
    "an unsafe and singular origin": {
        "dynamics": lambda x, u: [x[1], u[0] - 1 / x[0] ** 2],
        "constraints": {"floor": lambda x: x[0] - 0.5},
        "x0": [2.0, 0.0],
        "v0": [1.0],
    },
    "micrometres and kilovolts": {
        "dynamics": lambda x, u: [1e-9 * x[1], u[0]],
        "constraints": {"wall": lambda x: 1e-6 - x[0]},
        "v0": [5e-7],
        "u_min": [-1e4],
        "u_max": [1e4],
    },
    "megapascals": {
        "dynamics": lambda x, u: [3e9 * u[0] - 0.5 * x[0]],
        "constraints": {"burst": lambda x: 2e7 - x[0]},
        "x0": [5e6],
        "v0": [1.5e7],
        "u_min": [0],
        "u_max": [0.02],
    },
    "a ramp and a speed limit": {
        "reference_dynamics": lambda v: [0.1],
        "constraints": {"speed": lambda x: 1 - x[1] ** 2},
        "v0": [0.5],
    },
    "relative degree three": {
        "dynamics": lambda x, u: [x[1], x[2], 10 * (u[0] - x[2])],
        "x0": [0.0, 0.0, 0.0],
        "v0": [0.5],
    },
    "no constraint": {"constraints": {}},
}


def in_other_units(scenario, seed):
    """The same task with seeded units and origins for its states and inputs, and another unit of time.

    The outputs keep their unit. Returns the scenario, and the factor by which its J_e is larger.
    """
    rng, model = np.random.default_rng(seed), scenario.model
    a, c = 10 ** rng.uniform(-2, 2, scenario.nx), 10 ** rng.uniform(-2, 2, scenario.nu)
    b = a * scenario.scales.state * rng.uniform(-20, 20, scenario.nx)
    d = c * scenario.scales.input * rng.uniform(-20, 20, scenario.nu)
    tick = 10 ** rng.uniform(-2, 2)

    def old(x):
        return (x - b) / a

    keywords = {
        "name": scenario.name,  # it seeds the draws
        "dynamics": lambda x, u: a * model.dynamics(old(x), (u - d) / c) / tick,
        "output": lambda x: model.output(old(x)),
        "reference_dynamics": lambda v: model.reference(v) / tick,
        "reference_output": model.reference_output,
        "v0": scenario.v0,
        "constraints": {
            name: lambda x, i=i: model.margins(old(x))[i] for i, name in enumerate(scenario.constraint_names)
        },
        "x0": a * scenario.starts + b,
        "u_min": c * scenario.u_min + d,
        "u_max": c * scenario.u_max + d,
        "idle_input": lambda x: c * scenario.idle_input(old(x)) + d,
        "duration": scenario.duration * tick,
        "dt": scenario.dt * tick,
    }
    return Scenario(**keywords), tick


@pytest.fixture(name="in_other_units", scope="session")
def units_changer():
    return in_other_units


@pytest.fixture(name="cart", scope="session")
def cart_factory():
    return cart


@pytest.fixture(scope="session", params=AWKWARD)
def awkward(request):
    return cart(**AWKWARD[request.param])


@pytest.fixture(scope="session")
def example(repo):
    return lambda name, suite=None: load_scenario(f"{repo}/examples/{name}.py:{name}", suite)


@pytest.fixture(scope="session")
def run():
    def one_episode(scenario, text, episode=0, suite=None):
        scenario = load_scenario(scenario, suite)
        return Rollout(scenario, episode=episode).run(controllers.make(text, scenario))

    return one_episode
