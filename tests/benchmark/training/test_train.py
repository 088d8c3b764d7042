import csv
import shlex
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest
from PIL import Image

import benchmark
import controllers
import envs
from benchmark.cli import main
from benchmark.episode import Rollout
from benchmark.scenario_text import load_scenario
from benchmark.training.checkpoint import Checkpoint
from benchmark.training.settings import Settings
from controllers.learned.network import Network
from envs.rl.scaling import Scaling
from envs.vector import TrackingVectorEnv
from envs.wrappers import for_rl, for_sb3

sb3 = pytest.importorskip("stable_baselines3")

from benchmark.training.objective import Objective  # noqa: E402
from benchmark.training.trainer import Trainer  # noqa: E402

# The reference goes through the wall, so that tracking and safety conflict.
CART = """
from envs import Scenario

cart = Scenario(
    name="cart",
    dynamics=lambda x, u: [u[0]],
    output=lambda x: x,
    reference_dynamics=lambda v: [0],
    reference_output=lambda v: v,
    constraints={"wall": lambda x: 1 - x[0]},
    x0=[0], v0=[1.5], u_min=[-5], u_max=[5], duration=1.0,
    random_start=([-1], [0.5]),
)
heavy = cart.replace(dynamics=lambda x, u: [u[0] / 2])
"""


@pytest.fixture(scope="module")
def cart(tmp_path_factory):
    path = tmp_path_factory.mktemp("scenario") / "cart.py"
    path.write_text(CART)
    return f"{path}:cart"


def train(scenario, out, options=""):
    return main(["train", "-s", scenario, "--out", str(out), *options.split()])


def curve(out):
    with open(out / "curve.csv") as file:
        return [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]


def weights(out):
    return np.concatenate([layer[0].ravel() for layer in Network.load(out / "policy.npz").layers])


@pytest.fixture(scope="module")
def runs(cart, tmp_path_factory):
    """One finished run of each algorithm."""
    root = tmp_path_factory.mktemp("runs")
    for algorithm, steps in {"ppo": 49152, "ppo-lag": 49152, "sac": 3200}.items():
        assert train(cart, root / algorithm, f"-a {algorithm} --steps {steps} --checkpoints 2") == 0
    return root


@pytest.mark.slow
def test_a_short_seeded_run_improves_the_return_and_says_how_to_score_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split("train -s mechanical --steps 2e5 --checkpoints 4")) == 0
    out, printed = Path("runs/mechanical-ppo-0"), capsys.readouterr().out
    scenario = load_scenario("mechanical", "starts")
    untrained = Trainer(scenario, Settings("mechanical", "ppo", 1), tmp_path, resume=False)
    untrained.model.save("untrained.zip")
    before, after = (
        Rollout(scenario, 0, 7).run(controllers.make(path, scenario)).metrics.J_e
        for path in ("untrained.zip", str(out / "policy.npz"))
    )
    assert after < before / 4
    assert curve(out)[-1]["return"] > curve(out)[0]["return"]
    assert printed.count("validation return") == 5
    assert Image.open(out / "curve.png").width > 500
    assert printed.endswith(f"python -m benchmark run -s mechanical -c {out / 'policy.npz'} --suite starts\n")


@pytest.mark.slow
def test_the_multiplier_keeps_ppo_lag_behind_the_wall_that_ppo_crosses(runs):
    plain, constrained = (
        Network.load(runs / name / "policy.npz").training["kept"] for name in ("ppo", "ppo-lag")
    )
    assert plain["safe"] < 0.7 < 0.95 < constrained["safe"]
    assert plain["return"] > constrained["return"]
    assert plain["multiplier"] == 0 < constrained["multiplier"]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ppo", "ppo-lag", "sac"])
def test_an_exported_policy_acts_as_its_torch_original(runs, cart, algorithm):
    scenario, out = load_scenario(cart), runs / algorithm
    original = (sb3.SAC if algorithm == "sac" else sb3.PPO).load(out / "model.zip")
    loaded = [controllers.make(str(out / name), scenario) for name in ("policy.npz", "model.zip")]
    env, inputs = for_rl(envs.make(scenario)), []
    for x in np.linspace(-3, 0.99, 40):
        features, _ = env.reset(options={"x0": [x]})
        inputs.append(5 * original.predict(features, deterministic=True)[0])
        for controller in loaded:
            np.testing.assert_allclose(controller.act(env.unwrapped.state), inputs[-1], atol=1e-4)
    assert np.ptp(inputs) > 0.1


@pytest.mark.slow
def test_the_curve_is_the_harness_score_on_validation_draws(runs, cart):
    scenario = load_scenario(cart, "starts")
    controller = controllers.make(str(runs / "ppo" / "policy.npz"), scenario)
    played = [Rollout(scenario, 0, k, "validation").run(controller).metrics for k in range(100)]
    kept = max(curve(runs / "ppo"), key=lambda row: row["return"])
    assert kept["return"] == pytest.approx(-np.mean([m.J_e for m in played]), rel=1e-4)
    assert kept["cost"] == pytest.approx(np.mean([m.violations for m in played]), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "kept"), [("ppo", 1), ("ppo-lag", 3)])
def test_the_policy_kept_is_the_best_at_its_own_aim(cart, tmp_path, algorithm, kept):
    trainer = Trainer(load_scenario(cart), Settings(cart, algorithm, 1), tmp_path, resume=False)
    rows = [(0.5, 0.5, -0.1), (0, 0.2, -1), (0, 0.9, -3), (0, 0.9, -2)]
    trainer.state.curve = [dict(zip(("diverged", "safe", "return"), row, strict=True)) for row in rows]
    assert trainer.best is trainer.state.curve[kept]


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "steps"), [("ppo-lag", 49152), ("sac", 3200)])
def test_an_interrupted_run_resumes_to_the_same_policy(
    runs, cart, tmp_path, monkeypatch, capsys, algorithm, steps
):
    options = f"-a {algorithm} --steps {steps} --checkpoints 2"
    step = Objective.step_wait

    def step_until_the_first_checkpoint(self):
        if (tmp_path / "curve.png").exists():
            raise KeyboardInterrupt
        return step(self)

    with monkeypatch.context() as patch:
        patch.setattr(Objective, "step_wait", step_until_the_first_checkpoint)
        assert train(cart, tmp_path, options) == 130
    assert "--resume" in capsys.readouterr().err
    assert len(curve(tmp_path)) == 1
    assert train(cart, tmp_path, f"{options} --resume") == 0
    np.testing.assert_array_equal(weights(tmp_path), weights(runs / algorithm))
    for column in ("steps", "return", "multiplier"):
        assert [row[column] for row in curve(tmp_path)] == [row[column] for row in curve(runs / algorithm)]


@pytest.mark.slow
def test_seeds_differ_and_a_finished_run_can_be_extended_or_restore_its_files(cart, tmp_path, capsys):
    out, scenario, suite = tmp_path / "0", load_scenario(cart), "delay[periods=1]+noise"
    np.random.seed(1)
    text = benchmark.train(scenario, steps=1e3, suite=suite, out=out, progress=False)
    assert np.random.normal() == np.random.RandomState(1).normal()
    assert (text, capsys.readouterr().out) == (str(out / "policy.npz"), "")
    first = weights(out)
    assert train(cart, tmp_path / "1", f"--steps 1e3 --seed 1 --suite {suite}") == 0
    assert capsys.readouterr().out.endswith(" --suite 'noise+delay[periods=1]'\n")
    assert not np.array_equal(first, weights(tmp_path / "1"))
    (out / "policy.npz").unlink()
    assert train(cart, out, f"--steps 1 --suite {suite} --resume") == 0
    np.testing.assert_array_equal(weights(out), first)
    benchmark.train(scenario, steps=16384, suite="noise+delay[periods=1]", out=out, resume=True)
    assert [row["steps"] for row in curve(out)] == [8192, 16384]


@pytest.mark.slow
def test_behind_the_shield_no_training_step_is_unsafe(cart, tmp_path, monkeypatch, capsys):
    infos, step = [], Objective.step_wait

    def recording_step(self):
        result = step(self)
        infos.extend(result[3])
        return result

    monkeypatch.setattr(Objective, "step_wait", recording_step)
    assert train(cart, tmp_path, "--shield --steps 16384 --checkpoints 1") == 0
    assert len(infos) == 16384
    assert any(info["intervention"] for info in infos)
    assert not any(info["cost"] for info in infos)
    assert curve(tmp_path)[0]["safe"] == 1
    assert "policy.npz+shield" in capsys.readouterr().out


@pytest.mark.parametrize(("action", "direction"), [(1, 1), (-1, -1)])
def test_the_multiplier_rises_with_violations_and_falls_without(cart, action, direction):
    scenario = load_scenario(cart)
    copies = for_sb3(TrackingVectorEnv(scenario, 256))
    env = Objective(copies, scenario, Scaling.of(scenario), Settings(cart, "ppo-lag", 1), 1.0)
    env.seed(0)
    env.reset()
    for _ in range(64):
        env.step(np.full((256, 1), action))
    assert np.sign(env.multiplier - 1.0) == direction


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ppo", "ppo-lag"])
def test_dropping_the_load_costs_more_than_hanging_still_for_ever(algorithm):
    scenario, settings = load_scenario("cable-robot"), Settings("cable-robot", algorithm, 1)
    env = Objective(for_sb3(TrackingVectorEnv(scenario, 1)), scenario, Scaling.of(scenario), settings)
    env.seed(0)
    env.reset()
    rewards = []
    while not (step := env.step(-np.ones((1, 2))))[2][0]:
        rewards.append(step[1][0])
    assert step[1][0] < rewards[-1] / (1 - settings.discount)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-a ppo_lag", "Did you mean 'ppo-lag'"),
        ("--steps 0", "--steps"),
        ("--steps 1.5", "--steps"),
        ("--steps inf", "--steps"),
        ("--seed -1", "--seed"),
        ("--checkpoints 0", "--checkpoints"),
        ("--discount 1", "--discount"),
        ("--cost-limit 0.1", "for ppo-lag"),
        ("-a ppo-lag --cost-limit nan", "--cost-limit"),
        ("--suite paper", "for evaluation"),
        ("--suite nois", "Did you mean 'noise'"),
        ("--resume", "no checkpoint"),
    ],
)
def test_a_wrong_call_names_its_cause(tmp_path, capsys, options, cause):
    assert train("mechanical", tmp_path, options) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("cart", "", "add --resume"),
        ("cart", "--resume --seed 1", "another run"),
        ("cart", "--resume -a sac", "another run"),
        ("heavy", "--resume", "other equations"),
    ],
)
def test_another_run_never_overwrites_a_folder(runs, cart, capsys, name, options, cause):
    def contents():
        return {path.name: path.read_bytes() for path in (runs / "ppo").iterdir()}

    before = contents()
    assert train(cart.replace(":cart", f":{name}"), runs / "ppo", options) == 2
    assert cause in capsys.readouterr().err
    assert contents() == before


def test_a_folder_in_use_or_a_damaged_checkpoint_is_refused(tmp_path, capsys):
    with filelock.FileLock(tmp_path / ".lock"):
        assert train("mechanical", tmp_path) == 2
    assert "another training run" in capsys.readouterr().err
    (tmp_path / "checkpoint.bin").write_bytes(b"half a file")
    assert train("mechanical", tmp_path, "--resume") == 2
    assert "damaged" in capsys.readouterr().err


EVERYTHING = """
import casadi as ca
import envs

drag = envs.lookup([-1, 0, 1], [-2, 0, 1])
cart = envs.Scenario(
    name="cart", dynamics=lambda x, u, t, p: [x[1], u[0] / p["mass"] - drag(x[1]) + ca.sin(t)],
    parameters={"mass": envs.Parameter(1, low=0.8, high=1.2)}, output=lambda x: [x[0]], angles=[0],
    reference=envs.references.steps([0, 0.2], [[0], [0.1]]), constraints={"gate": lambda x, t: 1 + t - x[0]},
    x0=[0, 0], u_min=[-10], u_max=[10], du_max=[200], duration=0.4,
)
"""


@pytest.mark.slow
def test_a_recorded_command_trains_a_timed_task_in_a_hard_suite_that_scores_as_it_validated(tmp_path):
    (tmp_path / "cart.py").write_text(EVERYTHING)
    text = f"{tmp_path}/cart.py:cart"
    settings = Settings(text, "ppo-lag", 8192, 3, "rough", cost_limit=0.01, discount=0.9, checkpoints=1)
    assert main([*shlex.split(settings.command())[3:], "--out", str(tmp_path / "run")]) == 0
    assert Checkpoint.load(tmp_path / "run/checkpoint.bin").settings == settings
    scenario = load_scenario(text, "rough")
    policy, model = (
        controllers.make(f"{tmp_path}/run/{name}", scenario) for name in ("policy.npz", "model.zip")
    )
    scores = [Rollout(scenario, 0, k, "validation").run(policy).metrics.J_e for k in range(100)]
    assert -np.mean(scores) == pytest.approx(curve(tmp_path / "run")[0]["return"], rel=1e-4)
    played = Rollout(scenario, purpose="validation").run(model)
    assert played.metrics.J_e == pytest.approx(scores[0], rel=1e-4)


def test_a_checkpoint_of_format_1_still_loads():
    """The sample's models are placeholders: their format is Stable-Baselines3's own."""
    checkpoint = Checkpoint.load(Path(__file__).with_name("checkpoint_format_1.bin"))
    assert checkpoint.settings == Settings("mechanical", "ppo-lag", 16384, 1, "noise", True, 0.01, 0.9, 2)
    assert checkpoint.curve[0]["multiplier"] == 10
    assert (checkpoint.latest_model, checkpoint.best_model) == (b"latest", b"best")


def test_without_the_extra_train_gives_the_install_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert train("mechanical", tmp_path / "run") == 2
    assert 'pip install ".[rl]"' in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
