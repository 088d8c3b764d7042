import csv
import json
import shlex
import sys
import zipfile
from pathlib import Path

import filelock
import numpy as np
import pandas as pd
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
from envs.rl.copies import Copies
from envs.wrappers import for_rl

sb3 = pytest.importorskip("stable_baselines3")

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
    untrained.learner.model.save("untrained.zip")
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
@pytest.mark.parametrize(
    ("algorithm", "limit", "kept"), [("ppo", None, 1), ("ppo-lag", None, 3), ("ppo-lag", 0.02, 4)]
)
def test_the_policy_kept_is_the_best_at_its_own_aim(cart, tmp_path, algorithm, limit, kept):
    settings = Settings(cart, algorithm, 1, cost_limit=limit)
    trainer = Trainer(load_scenario(cart), settings, tmp_path, resume=False)
    rows = [(0.5, 0.5, 1, -0.1), (0, 0.2, 9, -1), (0, 0.9, 1, -3), (0, 0.9, 1, -2), (0, 0.8, 1.9, -1.5)]
    names = ("diverged", "safe", "cost", "return")
    trainer.state.curve = [dict(zip(names, row, strict=True)) for row in rows]
    assert trainer.best is trainer.state.curve[kept]


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "steps"), [("ppo-lag", 49152), ("sac", 3200)])
def test_an_interrupted_run_resumes_to_the_same_policy(
    runs, cart, tmp_path, monkeypatch, capsys, algorithm, steps
):
    options = f"-a {algorithm} --steps {steps} --checkpoints 2"
    step = Copies.step

    def step_until_the_first_checkpoint(self, actions):
        if (tmp_path / "curve.png").exists():
            raise KeyboardInterrupt
        return step(self, actions)

    with monkeypatch.context() as patch:
        patch.setattr(Copies, "step", step_until_the_first_checkpoint)
        assert train(cart, tmp_path, options) == 130
    assert "--resume" in capsys.readouterr().err
    assert len(curve(tmp_path)) == 1
    assert train(cart, tmp_path, f"{options} --resume") == 0
    np.testing.assert_array_equal(weights(tmp_path), weights(runs / algorithm))
    for column in ("steps", "return", "multiplier", "train_violations"):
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
@pytest.mark.parametrize("shield", [False, True])
def test_the_curve_counts_what_happened_in_training(cart, tmp_path, monkeypatch, shield):
    counts, step = np.zeros(3), Copies.step

    def counting_step(self, actions):
        info = (result := step(self, actions))[4]
        if self.dealer.is_short:  # and so is not validating
            counts[:] += self.count, info["cost"].sum(), np.count_nonzero(info.get("intervention", 0))
        return result

    monkeypatch.setattr(Copies, "step", counting_step)
    keywords = {"steps": 8192, "checkpoints": 2, "episode_steps": 90, "shield": shield, "progress": False}
    cart = load_scenario(cart).replace(random_start=([0.9], [0.95]))
    text = benchmark.train(cart, algorithm="ppo-lag", out=tmp_path, **keywords)
    last = curve(tmp_path)[-1]
    assert [last[name] for name in ("steps", "train_violations", "train_interventions")] == counts.tolist()
    assert (counts[1] == 0, counts[2] > 0, text.endswith("+shield")) == (shield,) * 3
    if shield:
        assert benchmark.play(cart, text).metrics.violations == 0
        for name in ("policy.npz", "model.zip"):
            with pytest.raises(controllers.Unsupported, match=r"score it as .*\+shield"):
                benchmark.play(cart, str(tmp_path / name))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ppo", "ppo-lag"])
def test_a_correction_is_scored_on_its_base_as_it_validated(cart, tmp_path, algorithm):
    keywords = {"steps": 1, "base": "lqr", "history": 2, "progress": False}
    text = benchmark.train(cart, algorithm=algorithm, out=tmp_path, **keywords)
    scenario = load_scenario(cart, "starts")
    for each in (text, text.replace("policy.npz", "model.zip")):
        controller = controllers.make(each, scenario)
        scores = [Rollout(scenario, 0, k, "validation").run(controller).metrics.J_e for k in range(5)]
        assert -np.mean(scores) == pytest.approx(curve(tmp_path)[0]["return"], rel=1e-4)


@pytest.mark.slow
def test_a_run_of_ppo_lag_with_one_critic_carries_on_as_that(runs, cart, tmp_path):
    """A run of ppo has the same model, so it is rewritten as format 1 held one of ppo-lag."""
    state = Checkpoint.load(runs / "ppo/checkpoint.bin")
    old = ["steps", "return", "cost", "safe", "diverged", "wall_s", "cpu_s"]
    header = {
        "format": 1,
        "settings": {"scenario": cart, "algorithm": "ppo-lag", "steps": 49152, "checkpoints": 2},
        "curve": [{name: row[name] for name in old} | {"multiplier": 14.5} for row in state.curve],
    }
    with zipfile.ZipFile(tmp_path / "checkpoint.bin", "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        for name in ("latest_model", "best_model", "replay_buffer"):
            archive.writestr(name, getattr(state, name))
    for steps in (57344, 65536):
        assert train(cart, tmp_path, f"-a ppo-lag --steps {steps} --checkpoints 1 --resume") == 0
    rows = pd.read_csv(tmp_path / "curve.csv")
    assert rows.multiplier.tolist()[-2:] == pytest.approx([14.5 * np.exp(0.025), 15])
    assert rows.train_violations.isna().all()  # the first ones were never counted
    assert Network.load(tmp_path / "policy.npz").training["one_critic"]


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
        ("--end-on-violation", "for ppo-lag"),
        ("-a ppo-lag --first-cost-limit 2", "--first-cost-limit"),
        ("--history 0", "history"),
        ("--action-repeat 5000", "action_repeat"),
        ("--episode-steps 0", "--episode-steps"),
        ("--base cbf_qp", "Did you mean 'cbf-qp'"),
        ("--suite starts --suite slow", "differ in their period"),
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
    settings = Settings(
        text, "ppo-lag", 8192, 3, "rough starts", False, 0.01, 0.9, 1, 3, 2, None, 20, True, 0.1
    )
    assert main([*shlex.split(settings.command())[3:], "--out", str(tmp_path / "run")]) == 0
    assert Checkpoint.load(tmp_path / "run/checkpoint.bin").settings == settings
    scenario = load_scenario(text, "rough")
    policy, model = (
        controllers.make(f"{tmp_path}/run/{name}", scenario) for name in ("policy.npz", "model.zip")
    )
    both = (scenario, scenario.under("starts"))
    scores = [Rollout(s, 0, k, "validation").run(policy).metrics.J_e for s in both for k in range(100)]
    assert -np.mean(scores) == pytest.approx(curve(tmp_path / "run")[0]["return"], rel=1e-4)
    played = Rollout(scenario, purpose="validation").run(model)
    assert played.metrics.J_e == pytest.approx(scores[0], rel=1e-4)


def test_a_checkpoint_of_format_1_still_loads():
    """The sample's models are placeholders: their format is Stable-Baselines3's own."""
    checkpoint = Checkpoint.load(Path(__file__).with_name("checkpoint_format_1.bin"))
    assert checkpoint.settings == Settings("mechanical", "ppo-lag", 16384, 1, "noise", True, 0.01, 0.9, 2)
    assert checkpoint.curve[0]["multiplier"] == 10
    assert (checkpoint.latest_model, checkpoint.best_model) == (b"latest", b"best")
    assert checkpoint.one_critic


def test_without_the_extra_train_gives_the_install_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert train("mechanical", tmp_path / "run") == 2
    assert 'pip install ".[rl]"' in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
