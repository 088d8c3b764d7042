"""NMPC when its inputs come late, and with a bound on its work."""

import numpy as np
import pytest

import controllers
import envs
from controllers.nmpc._stagewise import _iteration

PLAIN = "rehearsal=false,lookahead=1,cost=quadratic"
pytestmark = pytest.mark.slow


def mass(**keywords):
    """A mass whose target lies behind a wall."""
    defaults = {"name": "mass", "dynamics": lambda x, u: [x[1], u[0]], "output": lambda x: [x[0]]}
    defaults |= {"reference": [1.2], "x0": [0, 0], "u_min": [-10], "u_max": [10], "x_max": [1, np.inf]}
    return envs.Scenario(**defaults | {"duration": 3.0, "dt": 0.02} | keywords)


def play_late(controller, lateness, told=True):
    """The score and the last observation, if step k's input is sent `lateness[k]` periods late."""
    scenario = controller.scenario
    env, held = envs.make(scenario), scenario.idle_input(scenario.x0)
    obs = env.reset(seed=0)[0]
    controller.reset()
    for late in lateness:
        u = controller.act(obs)
        for command in [held] * late + [u]:
            obs, _, terminated, truncated, _ = env.step(command)
            if terminated or truncated:
                return env.unwrapped.metrics(), obs
        held = u
        if late and told:
            controller.skipped(late)
    raise AssertionError("the episode did not end")


def test_a_rate_limited_actuator_overshoots_far_less_if_it_is_told():
    controller = controllers.make(f"nmpc[{PLAIN}]", mass(du_max=[60]))
    told, untold = (play_late(controller, [4] * 150, told)[0].min_margin for told in (True, False))
    assert told > untold / 20


@pytest.mark.parametrize("solver", ["sqp", "ipopt"])
def test_it_stops_at_the_wall_only_if_it_is_told_of_its_lateness(solver):
    controller = controllers.make(f"nmpc[{PLAIN},solver={solver},horizon=8]", mass())
    told, last = play_late(controller, [4] * 150)
    assert told.violations == 0 and last[:2] == pytest.approx([1, 0], abs=0.05)
    assert play_late(controller, [4] * 150, told=False)[0].violations


def test_a_varying_lateness_leaves_a_reserve_and_repeats_exactly():
    controller = controllers.make(f"nmpc[{PLAIN}]", mass())
    lateness = np.random.default_rng(0).integers(1, 4, 150).tolist()
    fresh, steady = play_late(controller, [0] * 150), play_late(controller, [2] * 150)
    varying, last = play_late(controller, lateness)
    assert 0.8 < last[0] < steady[1][0] - 0.002
    assert varying.min_margin > max(-0.01, play_late(controller, lateness, told=False)[0].min_margin / 3)
    assert play_late(controller, lateness)[0] == varying
    assert play_late(controller, [0] * 150)[0] == fresh[0]


def test_it_predicts_under_the_command_that_was_really_sent():
    controller, answers = controllers.make(f"nmpc[{PLAIN}]", mass(reference=[0.0])), []
    for sent in (-1.0, 0.0, 1.0):
        controller.reset()
        for _ in range(4):
            controller.act(np.zeros(3))
            controller.skipped(2)
        controller.applied([sent])
        answers.append(controller.act(np.zeros(3))[0])
    assert answers[0] > 0.5 and abs(answers[1]) < 0.05 and answers[2] < -0.5


@pytest.mark.parametrize(
    ("bounds", "late", "most"), [(",sqp_iterations=2,qp_iterations=7", 0, 2), ("", 1, 1)]
)
def test_the_work_of_a_step_is_bounded_and_a_broken_constraint_counted(bounds, late, most):
    controller = controllers.make(f"nmpc[{PLAIN}{bounds}]", mass())
    work = controller._solver._search.status
    for step in range(5):
        controller.act(np.array([0.9, 5, 1.2]))  # too fast to stop
        if step or bounds:
            assert 1 <= work[_iteration.LINEARISATIONS] <= most
            assert 1 <= work[_iteration.FACTORISATIONS] <= (7 if bounds else 9)
        controller.skipped(late)
    assert controller.solver_failures == 5
