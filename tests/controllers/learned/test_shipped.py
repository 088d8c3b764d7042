import argparse
import shlex
import subprocess
import sys

import numpy as np
import pytest

import controllers
from benchmark.commands.train import add_arguments
from benchmark.episode import play
from envs.scenarios import BUILT_IN_NAMES, FIELD_NAMES, NAMES, in_force

pytestmark = pytest.mark.slow

SHIPPED = [(name, algorithm) for name in BUILT_IN_NAMES for algorithm in ("ppo", "ppo-lag")]


def scores(text, name, episodes, purpose="evaluation"):
    scenario = in_force(name, "starts")
    controller = controllers.make(text, scenario)
    return [play(scenario, controller, episode=k, purpose=purpose).metrics for k in range(episodes)]


def is_safe(metrics):
    return not metrics.violations and not metrics.diverged


def options(network):
    """Those of the command that made it."""
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    return parser.parse_args(shlex.split(network.training["command"])[4:])


@pytest.mark.parametrize("name", BUILT_IN_NAMES)
def test_the_seeds_share_their_settings_and_the_plain_name_is_the_median(name):
    networks = [controllers.make(f"ppo-lag[seed={seed}]", name).function for seed in range(3)]
    given = [vars(options(network)) for network in networks]
    assert [each.pop("seed") for each in given] == [0, 1, 2]
    assert given[0] == given[1] == given[2]
    median = sorted(networks, key=lambda network: network.training["kept"]["return"])[1]
    assert controllers.make("ppo-lag", name).function.training == median.training
    with pytest.raises(ValueError, match="seed"):
        controllers.make("ppo-lag[seed=3]", name)


def test_they_are_small(repo):
    assert sum(path.stat().st_size for path in repo.glob("controllers/learned/policies/*")) < 1_400_000


@pytest.mark.parametrize(("name", "algorithm"), SHIPPED)
def test_a_policy_still_has_the_validation_score_that_chose_it(name, algorithm):
    from benchmark.training.validation import validate

    network = controllers.make(algorithm, name).function
    now = validate(network, *(in_force(name, suite) for suite in options(network).suite or ["starts"]))
    assert now["return"] == pytest.approx(network.training["kept"]["return"], rel=0.02)
    assert now["safe"] == pytest.approx(network.training["kept"]["safe"], abs=0.025)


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
