"""A policy's score on validation draws, which evaluation and training never meet."""

from __future__ import annotations

import contextlib

import numpy as np

from benchmark.training.mixture import vector_of
from controllers.learned.network import Network
from envs import Scenario, suites
from envs.rl.copies import Copies
from envs.rl.dealer import Dealer
from envs.rl.reward import Reward

EPISODES = 100
FEW_EPISODES = 5  # behind the shield or on a base, which take each copy in turn


def validate(network: Network, *scenarios: Scenario) -> dict[str, float]:
    """Means over whole episodes without exploration noise, and the shares that were safe or diverged."""
    total, cost, diverged = np.hstack([_episodes(network, scenario) for scenario in scenarios])
    return {
        "return": float(total.mean()),
        "cost": float(cost.mean()),
        "safe": float(np.mean(cost + diverged == 0)),
        "diverged": float(diverged.mean()),
    }


def _episodes(network: Network, scenario: Scenario) -> np.ndarray:
    """Rows of their returns, which are charged for a divergence, their violations and their divergences."""
    loop = network.scaling.loop
    count = FEW_EPISODES if loop.base or loop.behind else EPISODES
    draws = [suites.numbered_draw(scenario, 0, k, "validation") for k in range(count)]
    with contextlib.closing(vector_of(scenario, count, loop)) as env:
        copies = Copies(env, Dealer(scenario, None), network.scaling, Reward())
        obs, sums = copies.begin(list(range(count)), draws), np.zeros((3, count))
        while not copies.ended.all():
            obs, rewards, terminated, _, info = copies.step(network(obs))
            sums += rewards, info["cost"], terminated
    return sums
