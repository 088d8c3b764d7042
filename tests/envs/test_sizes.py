import casadi as ca
import numpy as np
import pytest

import envs
from benchmark.scenario_text import load_scenario
from envs import Scenario, references, suites

CART = {
    "name": "cart",
    "dynamics": lambda x, u: [x[1], u[0]],
    "output": lambda x: [x[0]],
    "reference": [1.0],
    "constraints": {"wall": lambda x: 1.2 - x[0]},
    "x0": [0, 0],
    "u_min": [-10],
    "u_max": [10],
    "duration": 6.0,
}
ROBOT = {
    "dynamics": lambda x, u: [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), u[1], u[0]],
    "output": lambda x: x[:2],
    "reference": [3.0, 4.0],
    "constraints": {},
    "x0": [0, 0, 0, 0],
    "u_min": [-1, -1],
    "u_max": [1, 1],
    "duration": 20.0,
}
HEATER = {
    "dynamics": lambda x, u: [u[0] - x[0]],
    "reference": [352.0],
    "constraints": {},
    "x0": [350],
    "u_min": [340],
    "u_max": [360],
}


def cart(**keywords):
    return Scenario(**CART | keywords)


def starts(scenario, count=100):
    scenario = scenario.under("starts")
    return np.array([suites.numbered_draw(scenario, 0, k).x0 for k in range(1, count + 1)])


@pytest.mark.parametrize(
    ("name", "sizes", "tolerance", "start"),
    [
        ("pendulum", [1.3999977805, 0.69999910645], 0.02799995561, [0.085285690714, -0.00047094867511]),
        (
            "quadrotor",
            [3.9999996488, 1.9999990889, 0.083333326016, 1.9999998244, 0.99999954446, 0.041666663008],
            0.089442704668,
            [
                1.7673361365,
                1.8085169358,
                0.0013255201925,
                -0.00030494653096,
                -0.0093004675792,
                -0.00052502742166,
            ],
        ),
    ],
)
def test_sound_sizes_weights_and_draws_never_change(repo, name, sizes, tolerance, start):
    scenario = load_scenario(f"{repo}/examples/{name}.py:{name}")
    assert scenario.scales.state == pytest.approx(sizes, rel=1e-9)
    assert scenario.tolerance == pytest.approx(tolerance, rel=1e-9)
    assert starts(scenario, 30).mean(axis=0) == pytest.approx(start, rel=1e-9)


@pytest.mark.parametrize(
    "reference",
    [references.steps([0, 2], [[0], [1]]), lambda t: [t > 2], lambda t: [ca.fmod(ca.floor(2 * t), 2)]],
    ids=["steps", "comparison", "square wave"],
)
def test_a_jump_gives_the_sizes_of_a_set_point(reference):
    assert cart(reference=reference).scales.state == pytest.approx([1, 5 / 6])


@pytest.mark.parametrize("width", [0.03, 0.01, 0.002])
def test_a_steep_reference_asks_for_no_more_speed_than_full_force_gives(width):
    speed = cart(reference=lambda t: [0.5 + 0.5 * ca.tanh((t - 2) / width)]).scales.state[1]
    assert 5 / 6 < speed < np.sqrt(2 * 10 * 1)


def test_a_smooth_reference_sets_the_pace():
    assert cart(reference=lambda t: [ca.sin(3 * t)]).scales.state == pytest.approx([2, 3], rel=1e-3)


@pytest.mark.parametrize(
    ("rates", "low", "high"),
    [
        (lambda x, u: [u[0] + 3 * ca.exp(-(((x[2] - 5) / 0.5) ** 2)), 1], 1, 6),
        (lambda x, u: [u[0] + (x[2] > 3), 1], 1, 6),
        (lambda x, u: [u[0] + 1e-9 * x[2], u[0] - x[2]], 1, 25),
        (lambda x, u: [u[0] + (x[2] + 1e-9) ** 2, u[0] - x[2]], 0.5, 1.5),
    ],
    ids=["a clock for a gust", "a clock for a switch", "a weak effect", "a square"],
)
def test_a_state_that_hardly_acts_at_the_start_stays_within_its_reach(rates, low, high):
    assert low < cart(dynamics=lambda x, u: [x[1], *rates(x, u)], x0=[0, 0, 0]).scales.state[2] < high


def test_a_weak_damper_does_not_size_a_velocity():
    def dynamics(x, u):
        pull = x[2] - x[0] + 1e-3 * (x[3] - x[1])
        return [x[1], pull, x[3], u[0] - pull]

    size = cart(dynamics=dynamics, x0=[0] * 4).scales.state
    assert 0.3 < size[3] / size[2] < 3


@pytest.mark.parametrize("speed", [0, 1e-12, 1e-4])
@pytest.mark.parametrize("heading", [0, np.pi / 2])
def test_a_robot_at_rest_has_a_heading_and_can_go_sideways(speed, heading):
    size = cart(**ROBOT | {"x0": [0, 0, heading, speed]}).scales.state
    assert size[:2] == pytest.approx([3, 4])
    assert 0.3 < size[2] < np.pi


def test_reach_bounds_a_size_and_resonance_counts():
    assert 20 <= cart(**HEATER | {"reference": [3000.0]}).scales.state[0] * 1.1 < 25
    swing = {"dynamics": lambda x, u: [x[1], u[0] / 10 - 9.81 * ca.sin(x[0])], "reference": [np.pi]}
    assert cart(**swing, constraints={}, duration=20.0).scales.state[0] == np.pi


def test_an_epidemic_that_starts_small_and_dies_out_at_half_input():
    def dynamics(x, u):
        new = 0.33 * (1 - u[0]) * x[0] * x[1] / 33e6
        return [new - 0.2 * x[0], -new]

    limits = {"u_min": [0], "u_max": [1], "duration": 200, "dt": 1, "constraints": {}}
    infected, susceptible = cart(dynamics=dynamics, x0=[100, 33e6], reference=[1e5], **limits).scales.state
    assert infected == 99_900
    assert 1e6 < susceptible < 33e6


def test_walls_bound_a_size_but_obstacles_and_tethers_do_not():
    assert cart(x_min=[-np.inf, -0.05], x_max=[np.inf, 0.15]).scales.state[1] == pytest.approx(0.2, rel=1e-3)
    posts = {"posts": lambda x: [(x[0] - a) ** 2 + x[1] ** 2 - 0.01 for a in (-0.2, 0.2)]}
    assert cart(**ROBOT | {"constraints": posts}).scales.state[0] == 3
    assert (
        cart(**ROBOT | {"constraints": {"tether": lambda x: 0.01 - (x[0] - x[1]) ** 2}}).scales.state[0] == 3
    )


def test_an_offset_is_no_part_of_the_task():
    deviations = cart(**HEATER | {"reference": [2.0], "x0": [0], "u_min": [-10], "u_max": [10]})
    kelvin = cart(**HEATER)
    assert kelvin.tolerance == deviations.tolerance == 0.04
    errors = []
    for scenario, offset in ((deviations, 0), (kelvin, 350)):
        env = envs.make(scenario, suite="mismatch")
        env.reset(seed=0, options={"episode": 3})
        errors.append([env.step([offset + 5])[1] for _ in range(200)])
    assert errors[0] == pytest.approx(errors[1], abs=1e-8)
    assert not cart(u_min=[1], u_max=[10]).stress.gain_origin.any()


def test_a_level_to_hold_is_sized_by_its_band():
    held = cart(**HEATER | {"reference": [350.0], "x_min": [349], "x_max": [351]})
    assert [*held.scales.output, *held.scales.state] == pytest.approx([2, 2], rel=1e-3)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_holding_zero_follows_the_unit(unit):
    bounds = {"x_min": [-unit, -np.inf], "x_max": [unit, np.inf], "u_min": [-unit], "u_max": [unit]}
    assert 0.5 < cart(reference=[0.0], constraints={}, **bounds).scales.output[0] / unit < 2.1


@pytest.mark.parametrize("reference", [[-3.1], references.steps([0, 2], [[3.1], [-3.1]])])
def test_an_angle_spans_the_short_way(reference):
    turn = cart(x0=[3.1, 0], reference=reference, angles=[0], constraints={})
    assert turn.scales.output == pytest.approx([2 * np.pi - 6.2])


def test_a_moving_constraint_is_sized_where_it_matters():
    ball = cart(constraints={"ball": lambda x, t: (x[0] - 302 + 50 * t) ** 2 - 1})
    assert ball.scales.margin[0] < 3


def test_state_scale_overrides_and_must_be_positive():
    given = cart(state_scale=[0.5, 2])
    assert given.stress.noise_std == pytest.approx([0.001, 0.004])
    assert np.abs(starts(given)).max(axis=0) == pytest.approx([0.05, 0.2], rel=0.05)
    with pytest.raises(ValueError, match="state_scale must be positive"):
        cart(state_scale=[1, 0])


PLANTS = ["exothermic", "glucose", "cartpole", "segway", "cruise", "unicycle", "dodge", "pmsm"]


@pytest.mark.parametrize(("seed", "name"), list(enumerate(PLANTS)))
def test_sizes_and_starts_follow_units_origins_and_the_unit_of_time(repo, seed, name):
    old = load_scenario(f"{repo}/examples/plants/{name}.py:{name}")
    rng, model = np.random.default_rng(seed), old.model
    a, c, tick = (10 ** rng.uniform(-4, 4, count) for count in (old.nx, old.nu, None))
    b, d = a * old.scales.state * rng.uniform(-50, 50, old.nx), c * old.scales.input * 30

    def v(t):
        return old.v0 if model.clock is None else ca.vertcat(*old.v0[:-1], t / tick)

    new = Scenario(
        name=old.name,
        dynamics=lambda x, u, t: a * model.dynamics((x - b) / a, (u - d) / c, v(t)) / tick,
        output=lambda x: model.output((x - b) / a),
        reference=lambda t: model.reference_output(v(t)),
        constraints={"all": lambda x, t: model.margins((x - b) / a, v(t))},
        x0=a * old.x0 + b,
        u_min=c * old.u_min + d,
        u_max=c * old.u_max + d,
        duration=old.duration * tick,
        dt=old.dt * tick,
    )
    assert new.scales.state / a == pytest.approx(old.scales.state, rel=1e-3)
    assert new.scales.margin == pytest.approx(old.scales.margin, rel=1e-3)
    assert np.abs(((starts(new, 5) - b) / a - starts(old, 5)) / old.scales.state).max() < 1e-3


@pytest.mark.parametrize(
    ("keywords", "force", "approach"),
    [
        ({"x0": [1.0, 1.7]}, 10, 0),
        ({"x0": [1.0, 0.05], "u_min": [-0.01], "u_max": [0.01], "duration": 20.0}, 0.01, 0),
        ({"constraints": {"wall": lambda x, t: 1.2 - 1.7 * t - x[0]}, "x0": [1.0, 0]}, 10, 1.7),
    ],
    ids=["fast", "weak brakes", "a wall that comes nearer"],
)
def test_every_default_start_can_brake_in_time(keywords, force, approach):
    x, speed = starts(cart(**keywords)).T
    needed = np.maximum(speed + approach, 0) ** 2 / (2 * force) / (1.2 - x)
    assert 0.7 < needed.max() < 1


def test_default_starts_allow_for_a_brake_that_takes_time():
    x, speed = starts(cart(x0=[1.0, 0.75], du_max=[10])).T
    assert 0.7 < (2 / 3 * speed * np.sqrt(2 * speed / 10) / (1.2 - x)).max() < 1


def test_default_starts_stay_where_the_model_is_defined():
    tank = cart(**HEATER | {"dynamics": lambda x, u: [u[0] - ca.sqrt(x[0])], "x0": [1e-3]})
    assert starts(tank).min() >= 0
