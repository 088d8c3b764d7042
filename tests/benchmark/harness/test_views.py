"""What is shown, re-scored or learned where the plant is not the model, or a constraint holds the input."""

import casadi as ca
import numpy as np
import pytest

import benchmark
import envs
from benchmark._checking.description import tables
from benchmark._checking.plausibility import doubts
from benchmark._logs.scoring import score_log
from benchmark._recording import csv_text
from benchmark._search.shooting import Optimiser
from controllers import Controller, Unsupported
from controllers.learned import Policy
from controllers.rollout import Rollout
from envs import physics
from envs.rl.dealer import Dealer
from envs.rl.scaling import Scaling
from envs.rl.track import track
from envs.wrappers import for_rl
from leaderboard import trajectories
from leaderboard.format import advice

TANK = envs.Scenario(
    name="tank",
    dynamics=lambda x, u: [u[0]],
    output=lambda x: [x[0]],
    reference=[1.0],
    constraints={"brim": lambda x: 5 - x[0], "pump": lambda x, u: 1 - u[0]},
    x0=[0.0], u_min=[-2], u_max=[2], duration=0.5,
)  # fmt: skip
DRIFTING = TANK.replace(output=lambda x, t: [x[0] - t], constraints={"brim": lambda x: 5 - x[0]})


class Surge(Controller):
    """Too much for the pump, for five periods."""

    def reset(self, seed=None):
        self.commands = iter([0.5] * 10 + [1.6] * 5)

    def act(self, obs):
        return np.array([next(self.commands, 0.5)])


class Tank:
    def reset(self, x0, seed):
        self.x = x0

    def advance(self, u, dt):
        self.x = self.x + u * dt
        return self.x


class DryTank(Tank):
    def advance(self, u, dt):
        if u[0] == 0:
            raise OSError("it ran dry")
        return super().advance(u, dt)


@pytest.mark.parametrize(
    "suite", ["paper", "delay", "jitter", "mismatch", "unmodelled", "sensors[filter=false]"]
)
@pytest.mark.parametrize("dead_time", [0.0, 0.023])
def test_the_margin_shown_is_that_of_the_input_that_acted(suite, dead_time):
    scenario = TANK.replace(dead_time=dead_time)
    episode = benchmark.play(scenario, Surge, suite)
    frame, played = episode.frame, episode._played
    assert frame["pump"].min() == pytest.approx(
        episode.metrics.min_margin, abs=0.03 * bool(dead_time) + 1e-12
    )
    # The level rises as fast as the pump really runs.
    surging = np.flatnonzero(np.diff(frame["x0"]) > scenario.dt)
    assert abs(np.flatnonzero(frame["pump"] <= 0)[0] - surging[0]) <= 1
    stored = trajectories.build(episode.scenario, played.states, played.inputs, episode._draw)
    assert stored.constraint_names == ("brim", "pump")
    assert stored.margins[:, 1] == pytest.approx(frame["pump"])
    assert "pump" in stored.scene.not_drawn


def test_a_trajectory_without_its_draw_still_has_the_dead_time():
    scenario = TANK.replace(dead_time=0.1).under("mismatch")
    stored = trajectories.build(scenario, np.zeros((51, 1 + scenario.nv)), np.full((50, 1), 2.0))
    assert stored.margins[:, 1].tolist() == [1.0] * 10 + [-1.0] * 41


def test_an_output_of_time_and_parameters_is_shown_as_it_was_scored():
    scenario = DRIFTING.replace(
        output=lambda x, t, p: [p["scale"] * x[0] - t], parameters={"scale": envs.Parameter(1.0, 0.5, 1.5)}
    )
    episode = benchmark.play(scenario, Surge, "parameters", episode=1)
    frame = episode.frame
    error = np.abs(frame["y0"] - frame["y0 target"]).to_numpy()
    assert (error[1:] + error[:-1]).sum() * scenario.dt / 2 == pytest.approx(episode.metrics.J_e, rel=1e-6)
    assert not doubts(DRIFTING.replace(duration=3.0))


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [TANK, DRIFTING])
def test_it_renders(scenario):
    env = envs.make(scenario, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    for _ in range(20):
        env.step(np.array([1.5]))
    assert (env.render() != first).any()


def test_a_plant_that_fails_is_blamed():
    class Stops(Surge):
        def act(self, obs):
            return super().act(obs) * (obs[0] < 0.02)

    with pytest.raises(physics.PlantError, match="ran dry") as caught:
        benchmark.play(TANK.replace(truth=DryTank), Stops)
    assert caught.value.episode.verdict.startswith("the plant failed at t = 0.0")
    assert "the true plant of tank" in caught.value.__notes__[-1]


def test_a_plant_that_cannot_start_leaves_an_episode_of_one_sample():
    class Broken(Tank):
        def reset(self, x0, seed):
            raise OSError("no licence")

    with pytest.raises(physics.PlantError, match="no licence") as caught:
        benchmark.play(TANK.replace(truth=Broken), Surge)
    assert caught.value.episode.verdict == "the plant failed at t = 0"
    assert caught.value.episode.frame["brim"].tolist() == [5.0]


def test_a_simulator_that_the_controller_keeps_is_not_the_plant():
    class Dreams(Surge):
        def act(self, obs):
            raise physics.PlantError("its own")

    with pytest.raises(physics.PlantError) as caught:
        benchmark.play(TANK.replace(truth=Tank), Dreams)
    assert caught.value.episode.verdict == "failed at t = 0"


def test_a_plant_that_fails_under_the_idle_input_alone_costs_nothing():
    assert benchmark.play(TANK.replace(truth=DryTank), Surge).warnings == (advice.STAYS_OFF,)


@pytest.mark.parametrize("dead_time", [0.0, 0.023, 0.45])
def test_a_log_is_scored_as_its_episode_was(tmp_path, dead_time):
    scenario, file = TANK.replace(dead_time=dead_time), tmp_path / "log.csv"
    episode = benchmark.play(scenario, Surge)
    file.write_text(csv_text([episode.recording]))
    scored = score_log(file, scenario, {}, "rig")
    assert scored.scores["min_margin"] == pytest.approx(episode.metrics.min_margin)
    assert scored.scores["violation_time"] == pytest.approx(episode.metrics.violation_time, abs=1e-3)
    assert scored.scores["violations"] == episode.metrics.violations
    assert scored.recording.margins.min() == pytest.approx(episode.metrics.min_margin)

    episode.frame.drop(columns="u0").to_csv(file, index=False)
    with pytest.raises(ValueError, match="has no u0, so it cannot be known whether it keeps pump"):
        score_log(file, scenario, {}, "rig")


def test_describe_shows_how_the_plant_differs():
    scenario = TANK.replace(truth=Tank, dead_time=0.02, model_error=0.25, duration=3.0)
    text = repr([table.rows for table in tables(scenario)])
    for words in ("Tank, a black box", "0.02, or 2 periods", "model error", "0.25", "pump, under the idle"):
        assert words in text
    assert not doubts(scenario)


@pytest.mark.parametrize("keyword", [{"truth": Tank}, {"dead_time": 0.02}])
def test_optimum_refuses_a_plant_that_it_cannot_plan_on(tmp_path, keyword):
    with pytest.raises(ValueError, match=f"has a {next(iter(keyword))}"):
        benchmark.optimum(TANK.replace(**keyword), out=tmp_path / "results")
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_the_optimum_keeps_the_pump():
    scenario = TANK.replace(dynamics=lambda x, u: [u[0] + 3])
    solved = Optimiser(scenario).solve(np.zeros((51, 1)), np.zeros((50, 1)), 1e-4, np.inf)
    metrics = Rollout(scenario).run(solved.followers[0]).metrics
    # The error closes at 4 until t = 0.25. The output then drifts up at 1, so it pays to brake earlier.
    t, turn = np.linspace(0, 0.5, 5001), np.linspace(0, 0.5, 51)[:, None]
    least = np.abs(1 - t - 3 * np.minimum(t, turn)).mean(axis=1).min() * 0.5
    assert not metrics.violations
    assert metrics.J_e == pytest.approx(least, rel=0.01)


@pytest.mark.slow
def test_rl_follows_an_output_of_time():
    x, v = DRIFTING.split(track(DRIFTING))
    assert x[:, 0] == pytest.approx(1 + v[:, -1], abs=1e-3)
    env = for_rl(envs.make(DRIFTING.replace(angles=[0])), episode_steps=10)
    assert env.reset(seed=0)[0] in env.observation_space


def test_a_policy_that_learned_on_a_truth_runs_on_the_controllers_copy():
    scenario = TANK.replace(truth=Tank)
    policy = Policy(scenario.as_told(), lambda features: np.array([0.25]), scaling=Scaling.of(scenario))
    assert Rollout(scenario).run(policy).states[-1, 0] == pytest.approx(0.25)


@pytest.mark.slow
def test_rl_refuses_raw_readings():
    with pytest.raises(ValueError, match=r"sensors\[filter=false\]"):
        for_rl(envs.make(TANK, suite="sensors[filter=false]"))
    with pytest.raises(Unsupported, match=r"sensors\[filter=false\]"):
        benchmark.play("mechanical", "ppo", suite="sensors[filter=false]")


def test_a_class_that_is_not_told_the_time_always_begins_at_zero():
    class Told(Tank):
        def reset(self, x0, seed, t):
            self.x = x0

    def times(truth):
        scenario = DRIFTING.replace(dynamics=lambda x, u, t: [u[0] + ca.sin(t)], truth=truth)
        dealer, rng = Dealer(scenario, 10), np.random.default_rng(0)
        return [dealer.draw(rng).v0[-1] for _ in range(20)]

    assert any(times(Told))
    with pytest.warns(UserWarning, match="third argument t"):
        assert not any(times(Tank))
