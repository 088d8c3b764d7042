import subprocess
import sys

import numpy as np
import pytest

import controllers
from benchmark.episode import play
from controllers.learned.network import Network
from envs.scenarios import BUILT_IN_NAMES, FIELD_NAMES, NAMES, in_force

pytestmark = pytest.mark.slow

SHIPPED = [(name, algorithm) for name in BUILT_IN_NAMES for algorithm in ("ppo", "ppo-lag")]


def scores(text, name, episodes, purpose="evaluation"):
    scenario = in_force(name, "starts")
    controller = controllers.make(text, scenario)
    return [play(scenario, controller, episode=k, purpose=purpose).metrics for k in range(episodes)]


def is_safe(metrics):
    return not metrics.violations and not metrics.diverged


@pytest.mark.parametrize(("name", "algorithm"), SHIPPED)
def test_a_policy_is_small_and_the_docs_give_its_record(repo, name, algorithm):
    path = repo / "controllers/learned/policies" / f"{name}.{algorithm}.npz"
    record = Network.load(path).training
    assert path.stat().st_size < 200_000
    command = f"python -m benchmark train -s {name} -a {algorithm} --steps 4000000 --seed 0"
    assert record["command"] == command + " --suite parameters" * (name in FIELD_NAMES)
    row = f"| `{name}` | `{algorithm}` | {record['kept']['steps']:,} | {record['cpu_s']:.0f} s |"
    assert row in (repo / "docs/rl.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("name", "algorithm"), SHIPPED)
def test_a_policy_still_has_the_validation_score_that_chose_it(repo, name, algorithm):
    from benchmark.training.validation import validate

    network = Network.load(repo / "controllers/learned/policies" / f"{name}.{algorithm}.npz")
    scenario = in_force(name, "parameters" if name in FIELD_NAMES else "starts")
    now, recorded = validate(network, scenario), network.training["kept"]
    assert now["return"] == pytest.approx(recorded["return"], rel=0.02)
    assert now["safe"] == pytest.approx(recorded["safe"], abs=0.025)


@pytest.mark.parametrize("name", NAMES)
def test_they_are_real_baselines(name):
    constrained = scores("ppo-lag", name, 20)
    assert sum(map(is_safe, constrained)) >= 18
    ssdre = np.mean([m.J_e for m in scores("ssdre", name, 3)])
    for policy in (constrained[:3], scores("ppo", name, 3)):
        assert np.mean([m.J_e for m in policy]) < 2 * ssdre
    assert all(map(is_safe, scores("ppo+shield", name, 2)))


@pytest.mark.parametrize("name", FIELD_NAMES)
def test_in_the_field_the_multiplier_is_what_keeps_a_policy_safe(name):
    assert sum(map(is_safe, scores("ppo-lag", name, 10))) >= 8
    assert sum(map(is_safe, scores("ppo", name, 10))) <= 2


def test_they_run_where_torch_cannot_be_imported():
    code = f"""
import sys
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
import controllers, envs
for name, algorithm in {SHIPPED}:
    env = envs.make(name)
    print(env.step(controllers.make(algorithm, name).act(env.reset()[0]))[1] < 0)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True"] * len(SHIPPED)


def test_they_decline_a_scenario_that_they_were_not_trained_on():
    other = in_force("mechanical").replace(dynamics=lambda x, u: [x[2], x[3], u[0], u[1]])
    with pytest.raises(controllers.Unsupported, match="benchmark train -a ppo-lag"):
        controllers.make("ppo-lag", other)
