"""A policy's score on validation draws, which evaluation and training never meet."""

from __future__ import annotations

import contextlib

import numpy as np

from controllers.learned.network import Network, Policy
from controllers.rollout import Rollout
from envs import Scenario, suites
from envs.rl.features import Encoder
from envs.simulation.simulator import Metrics
from envs.vector import TrackingVectorEnv

EPISODES = 100
SHIELDED_EPISODES = 5  # these run one at a time


def validate(network: Network, scenario: Scenario, *, shield: bool) -> dict[str, float]:
    """Means over whole episodes without exploration noise, and the shares that were safe or diverged."""
    if shield:
        outcomes = _behind_shield(network, scenario)
    else:
        with contextlib.closing(TrackingVectorEnv(scenario, EPISODES)) as env:
            outcomes = _all_at_once(network, env)
    episodes = [metrics for _, metrics in outcomes]
    return {
        "return": float(np.mean([total for total, _ in outcomes])),
        "cost": float(np.mean([m.violations for m in episodes])),
        "safe": float(np.mean([not m.violations and not m.diverged for m in episodes])),
        "diverged": float(np.mean([m.diverged for m in episodes])),
    }


def _all_at_once(network: Network, env: TrackingVectorEnv) -> list[tuple[float, Metrics]]:
    """Six to eight times as quick as a `Rollout` for each, and the return is charged for a divergence."""
    scenario = env.scenario
    encode = Encoder(scenario, network.scaling, EPISODES)
    for k in range(EPISODES):
        env.restart(k, suites.numbered_draw(scenario, 0, k, "validation"))
    obs, returns = env.observe(), np.zeros(EPISODES)
    encode.begin(obs)
    outcomes: dict[int, tuple[float, Metrics]] = {}
    while len(outcomes) < EPISODES:
        u = network.scaling.to_input(network(encode(obs)))
        obs, rewards, terminated, truncated, _ = env.step(u)
        encode.command(u)
        returns += rewards
        for k in (terminated | truncated).nonzero()[0].tolist():
            # A copy that ended early plays on, and only its first episode counts.
            outcomes.setdefault(k, (returns[k], env.simulator.metrics(k)))
    return [outcomes[k] for k in range(EPISODES)]


def _behind_shield(network: Network, scenario: Scenario) -> list[tuple[float, Metrics]]:
    from controllers.shield import Shielded

    told = scenario.as_told()
    controller = Shielded(Policy(told, network, network.scaling, "the policy"), told)
    scores = [Rollout(scenario, 0, k, "validation").run(controller).metrics for k in range(SHIELDED_EPISODES)]
    return [(-metrics.J_e, metrics) for metrics in scores]
