import copy
import os
import pickle
import signal
import sys
import threading

import casadi as ca
import numpy as np
import pytest

import controllers
import envs
from controllers.nmpc.settings import stage_lengths
from envs import Parameter, Scenario, references
from envs.scenarios import NAMES, in_force


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cost"), [*((name, "quadratic") for name in NAMES), ("mechanical", "norm")])
def test_the_sqp_agrees_with_ipopt(run, name, cost):
    scenario = in_force(name).replace(duration=0.5)
    ours, reference = (run(scenario, f"nmpc[cost={cost},solver={solver}]") for solver in ("sqp", "ipopt"))
    assert ours.metrics.J_e == pytest.approx(reference.metrics.J_e, rel=0.02)
    assert ours.solver_failures == reference.solver_failures == 0


@pytest.mark.slow
def test_it_nears_the_time_optimal_motion(run, cart):
    # Bang-bang over a distance d at acceleration a takes T = 2√(d/a), and has J_e = dT/2.
    played = run(cart(v0=[0.9]), "nmpc[cost=norm]")
    assert played.metrics.J_e == pytest.approx(0.9 * np.sqrt(0.9 / 10), rel=0.02)


@pytest.mark.slow
def test_the_reference_is_predicted_beyond_the_end_of_the_episode(run, cart):
    sine = {"reference_dynamics": lambda v: [2 * v[1], -2 * v[0]], "reference_output": lambda v: v[0]}
    played = run(cart(**sine, x0=[0, 1], v0=[0, 0.5], duration=0.5), "nmpc[horizon=30,lookahead=2]")
    assert played.metrics.J_e < 1e-4


def test_stages_begin_with_one_period_and_span_the_lookahead():
    np.testing.assert_allclose(stage_lengths(0.01, 4, 0.15), [0.01, 0.02, 0.04, 0.08])
    np.testing.assert_allclose(stage_lengths(0.01, 6, 0.0), [0.01] * 6)


@pytest.mark.parametrize(
    "parameter",
    [
        "horizon=0",
        "horizon=1000000000",
        "horizon=2.5",
        "lookahead=1e9",
        "cost=l1",
        "effort=0",
        "solver=x",
        "checks=2",
        "substep=0",
        "sqp_iterations=0",
        "qp_iterations=1.5",
        "qp_iterations=5,solver=ipopt",
        "dips=no",
    ],
)
def test_a_bad_parameter_is_named(parameter):
    with pytest.raises(ValueError, match=parameter.partition("=")[0]):
        controllers.make(f"nmpc[{parameter}]", "mechanical")


PATHS = ["riccati", "ipopt"]


def task(**keywords):
    """A mass with no constraint, at a period that keeps episodes short."""
    defaults = {"name": "mass", "dynamics": lambda x, u: [x[1], u[0]], "output": lambda x: [x[0]]}
    defaults |= {"reference": [1.0], "x0": [0, 0], "u_min": [-10], "u_max": [10], "duration": 2.0, "dt": 0.05}
    return Scenario(**defaults | keywords)


def fixed(solver, lookahead=1.0):
    """No rehearsal, and the cost on which IPOPT is quick."""
    return f"nmpc[solver={solver},lookahead={lookahead},cost=quadratic,backoff=0.002]"


@pytest.mark.slow
@pytest.mark.parametrize("solver", PATHS)
class TestEveryPath:
    def test_a_step_is_seen_coming(self, run, solver):
        # Bang-bang over 1 at 10 takes T = 0.63. Begun at the step it has J_e = T/2, and centred on it T/6.
        played = run(task(reference=references.steps([0, 1], [0, 1])), fixed(solver))
        assert played.metrics.J_e < 0.63 / 4 and not played.solver_failures
        assert played.states[20, 0] == pytest.approx(0.5, abs=0.15)

    def test_a_known_push_through_a_table_is_cancelled(self, run, solver):
        push = envs.lookup([0, 1, 2], [0, 6, 0])
        scenario = task(dynamics=lambda x, u, t: [x[1], u[0] + push(t)], x0=[1, 0])
        played = run(scenario, fixed(solver))
        middles = scenario.dt * (np.arange(scenario.steps) + 0.5)
        np.testing.assert_allclose(played.inputs[:, 0], -np.interp(middles, [0, 1, 2], [0, 6, 0]), atol=0.7)

    def test_it_gives_way_to_a_moving_wall(self, run, solver):
        played = run(task(constraints={"wall": lambda x, t: 1.5 - t**2 / 2 - x[0]}), fixed(solver))
        assert played.metrics.violations == played.solver_failures == 0
        assert played.states[-1, 0] == pytest.approx(-0.5, abs=0.02)

    def test_an_angle_takes_the_short_way(self, run, solver):
        played = run(task(x0=[3.1, 0], reference=[-3.1], angles=[0]), fixed(solver))
        assert played.states[-1, 0] == pytest.approx(2 * np.pi - 3.1, abs=1e-3)

    def test_it_plans_within_the_rate_limit(self, run, solver):
        scenario = task(du_max=[15], reference=[2.0], x_max=[1, np.inf], duration=3.0)
        played = run(scenario, fixed(solver, lookahead=2))
        assert played.metrics.violations == played.solver_failures == 0
        assert played.states[-1, 0] == pytest.approx(1, abs=0.02)

    def test_a_copy_and_a_reset_carry_on_exactly(self, solver):
        scenario = task(du_max=[40], x_max=[0.8, np.inf])
        original = controllers.make(fixed(solver), scenario)
        observations = [np.array([0.1 * k, 0.3 * k, 1.0]) for k in range(6)]
        first = [original.act(obs) for obs in observations[:3]]
        twins = [copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
        rest = [original.act(obs) for obs in observations[3:]]
        for twin in twins:
            np.testing.assert_array_equal([twin.act(obs) for obs in observations[3:]], rest)
        original.act(np.full(3, np.nan))
        assert original.solver_failures
        original.reset()
        np.testing.assert_array_equal([original.act(obs) for obs in observations], first + rest)


@pytest.mark.slow
def test_a_car_passes_a_walker_within_its_rate_limits():
    car = Scenario(
        name="car",
        parameters={"mass": Parameter(1200, low=1000, high=1500)},
        dynamics=lambda x, u, p: [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), u[1], u[0] / p["mass"]],
        output=lambda x: x[:2],
        reference=references.path([0, 4, 8, 12], [[0, 0], [20, 0], [40, 5], [50, 15]]),
        constraints={"walker": lambda x, t: (x[0] - 20) ** 2 + (x[1] + 4 - t) ** 2 - 2**2},
        x_max=[ca.inf, ca.inf, ca.inf, 15],
        x0=[0, 0, 0, 5], u_min=[-6000, -1], u_max=[3000, 1], du_max=[20000, 4], duration=8.0, dt=0.02,
    )  # fmt: skip
    env, controller = envs.make(car), controllers.make("nmpc[rehearsal=false]", car)
    obs, commands = env.reset(seed=0)[0], [car.idle_input(car.x0)]
    for _ in range(car.steps):
        commands.append(controller.act(obs))
        obs = env.step(commands[-1])[0]
    assert env.unwrapped.metrics().violations == controller.solver_failures == 0
    assert (np.abs(np.diff(commands, axis=0)) <= car.du_max * car.dt * (1 + 1e-9)).all()
    assert obs[:2] == pytest.approx([40, 5], abs=0.1)


@pytest.mark.slow
def test_units_origins_and_the_unit_of_time_do_not_matter(run, cart, in_other_units):
    pendulum = cart(
        dynamics=lambda x, u: [x[1], 4 * ca.sin(x[0]) + u[0]],
        constraints={"wall": lambda x: 1 - x[0], "speed": lambda x: 2 - x[1] ** 2},
        v0=[0.99], duration=2.0, dt=0.04,
    )  # fmt: skip
    ours = run(pendulum, "nmpc").metrics
    for seed in range(3):
        other, tick = in_other_units(pendulum, seed)
        theirs = run(other, "nmpc").metrics
        assert theirs.J_e / tick == pytest.approx(ours.J_e, rel=0.05)
        assert ours.violations == theirs.violations == 0


@pytest.mark.slow
def test_the_rehearsal_finds_slow_internal_dynamics(run):
    # y = (1 − s)/(1 + s)² u: a short plan holds y and lets the rest run away.
    scenario = task(
        dynamics=lambda x, u: [x[1], u[0] - x[0] - 2 * x[1]], output=lambda x: [x[0] - x[1]],
        u_min=[-30], u_max=[30], duration=12.0, dt=0.1,
    )  # fmt: skip
    short, chosen = (run(scenario, text) for text in (fixed("sqp", lookahead=0.1), "nmpc"))
    assert chosen.metrics.J_e < 0.5 * short.metrics.J_e
    assert chosen.states[-1, 0] == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_long_stage_does_not_step_over_a_thin_obstacle(run):
    scenario = task(reference=[8.0], constraints={"post": lambda x: (x[0] - 4) ** 2 - 0.05**2}, duration=3.0)
    assert run(scenario, fixed("sqp", lookahead=3)).metrics.violations == 0


@pytest.mark.slow
def test_a_fast_actuator_changes_little(run):
    lagged = task(dynamics=lambda x, u: [x[1], x[2], (u[0] - x[2]) / 1e-5], x0=[0, 0, 0])
    plain, stiff = (run(scenario, fixed("sqp")) for scenario in (task(), lagged))
    assert stiff.metrics.J_e == pytest.approx(plain.metrics.J_e, rel=0.01)


@pytest.mark.slow
def test_a_wild_size_does_not_move_the_plan(run):
    scenario = task(dynamics=lambda x, u: [x[1], u[0] + ca.sin(x[2]), 1], x0=[0, 0, 0])
    wild = scenario.replace(state_scale=[*scenario.scales.state[:2], 1e12])
    usual, ours = (run(one, fixed("sqp")).metrics.J_e for one in (scenario, wild))
    assert ours == pytest.approx(usual, rel=0.01)


def test_a_doomed_start_is_counted_and_braked(run):
    played = run(task(x0=[0.9, 5], x_max=[1, np.inf], duration=0.3), fixed("sqp"))
    assert played.solver_failures == len(played.inputs)
    np.testing.assert_allclose(played.inputs, -10, atol=1e-3)


@pytest.mark.parametrize("solver", ["sqp", "condensed", "riccati"])
def test_the_sqp_has_three_names(solver):
    assert "Riccati" in controllers.make(fixed(solver), task()).describe()["solver"]


@pytest.mark.skipif(sys.platform == "win32", reason="a timer cannot send a signal there")
def test_ipopt_does_not_swallow_ctrl_c():
    scenario = task()
    controller = controllers.make("nmpc[solver=ipopt,horizon=60,lookahead=3,cost=norm,backoff=0]", scenario)
    # Nearly all of the loop's time is inside IPOPT.
    for _ in range(3):
        timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            while timer.is_alive():
                controller.reset()
                controller.act(np.array([0.0, 0.0, 1.0]))
            timer.join()
    assert not controller.solver_failures
