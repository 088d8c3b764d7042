"""The exported shield, against a cart whose stopping distance is known and against the shield in Python."""

import copy

import numpy as np
import pytest

import controllers
from benchmark.cli import main
from benchmark.episode import Rollout
from controllers.base import Unsupported
from controllers.export import export
from controllers.shield import Shielded
from controllers.ssdre import SDRE
from controllers.wrapper import Wrapper

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("precision", ["single", "double"])
def test_it_brakes_where_it_must_and_says_when_it_is_too_late(in_c, cart, rammer, precision):
    exported = in_c(Shielded(rammer(scenario := cart()), scenario), precision)
    for speed in np.random.default_rng(0).uniform(1, 4, 10):
        last_place = 1 - speed**2 / 20
        for room, changed, failed in ((0.1, 0, 0), (speed * scenario.dt, 1, 0), (-0.01, 1, 1)):
            exported.reset()
            u = exported.act(np.array([last_place - room, speed, 2]))
            assert (u[0] < 10, exported.interventions) == (changed, changed)
            assert exported.shield_failures == exported.solver_failures == failed
        assert u == pytest.approx([-10])


def test_what_controller_act_returns(printed, cart, rammer, tmp_path):
    export(Shielded(rammer(scenario := cart()), scenario), tmp_path)
    rows = printed("""
        #include <stdio.h>
        #include "controller.c"
        int main(void) {
            static controller_state state;
            float obs[3][3] = {{0, 0, 2}, {0.99f, 3, 2}, {NAN, 0, 2}}, u[1];
            controller_reset(&state);
            for (int k = 0; k < 3; k++) {
                int status = controller_act(&state, obs[k], u);
                printf("%d %g %lu\\n", status, (double)u[0], state.shield.failures);
            }
        }""")
    assert rows == [[0, 10, 0], [2, -10, 1], [2, -10, 2]]


@pytest.mark.parametrize(
    ("changes", "suite"),
    [
        ({"du_max": [60]}, "paper"),
        ({}, "delay[periods=4]"),
        ({"dead_time": 0.025, "du_max": [200]}, "paper"),
        ({"constraints": {"wall": lambda x: 1 - x[0], "power": lambda x, u: 8 - u[0] * x[1]}}, "paper"),
        ({"constraints": {"nearing wall": lambda x, t: 1.5 - 0.1 * t - x[0]}}, "paper"),
    ],
)
def test_a_rammer_gets_as_far_as_in_python(in_c, cart, rammer, changes, suite):
    scenario = cart(duration=2.0, **changes).under(suite)
    python = Shielded(rammer(scenario), scenario, plan=False)
    expected, played = Rollout(scenario).run(python), Rollout(scenario).run(exported := in_c(python))
    assert played.metrics.violations == 0
    assert played.solver_failures == pytest.approx(expected.solver_failures, rel=0.1)
    assert exported.columns()["shield_interventions"] > 50
    assert played.metrics.J_e == pytest.approx(expected.metrics.J_e, rel=0.05)


def test_it_is_told_of_a_longer_period_and_declines_a_shorter(in_c, cart, rammer, tmp_path):
    scenario, source = cart(), str(tmp_path / "single/controller.c")
    in_c(Shielded(rammer(scenario), scenario))
    slow = scenario.under("slow")
    played = Rollout(slow).run(copy.deepcopy(controllers.make(source, slow)))
    assert played.metrics.violations == played.solver_failures == 0
    assert played.states[-1, 0] > 0.99
    with pytest.raises(Unsupported, match="cannot work at a period"):
        controllers.make(source, scenario.replace(dt=scenario.dt / 2))


def test_with_no_budget_it_switches_straight_to_the_backup(in_c, cart, rammer, monkeypatch):
    python = Shielded(rammer(scenario := cart(duration=2.0)), scenario)
    monkeypatch.setenv("CC", "cc -DCONTROLLER_SHIELD_BUDGET=0")
    played = Rollout(scenario).run(in_c(python))
    assert played.metrics.violations == played.solver_failures == 0
    assert played.inputs[played.inputs < 10][0] == -10
    assert played.states[-1, 0] > 0.99


def test_what_it_cannot_honour_is_refused(cart, rammer, tmp_path):
    noisy, far = cart().under("noise"), cart(x0=[-1e6, 0], v0=[2 - 1e6], constraints={"wall": _far_wall})
    for controller, reason in (
        (Shielded(rammer(noisy), noisy), r"bounds .* \(noise\)"),
        (Shielded(Wrapper(rammer(cart()), cart()), cart()), "this Wrapper cannot"),
        (Shielded(SDRE(far, rehearsal=False), far), "too coarsely"),
    ):
        with pytest.raises(Unsupported, match=reason):
            export(controller, tmp_path)
    assert not list(tmp_path.iterdir())


def _far_wall(x):
    return 1 - 1e6 - x[0]


def test_the_command_and_the_header_say_what_is_left_out(compilers, repo, tmp_path, capsys):
    scenario, text = f"{repo}/examples/pendulum.py:pendulum", "sdre[rehearsal=false]+shield"
    assert main(["export", "-s", scenario, "-c", text, "--suite", "delay", "--out", str(tmp_path)]) == 0
    for said in (capsys.readouterr().out, (tmp_path / "controller.h").read_text(encoding="utf-8")):
        assert "does not plan" in said and "does not watch" in said and "no shield" not in said.lower()


def test_a_2_from_a_file_without_a_shield_is_a_fallback(compilers, cart, tmp_path):
    (source := tmp_path / "own.c").write_text("""
        typedef float controller_real;
        typedef int controller_state;
        void controller_reset(int *state) {}
        int controller_act(int *state, const float *obs, float *u) { u[0] = 0; return 2; }""")
    controller = controllers.make(str(source), cart())
    controller.act(np.zeros(3))
    assert controller.solver_failures == 1 and not hasattr(controller, "shield_failures")
