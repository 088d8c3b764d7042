"""Finding a policy: a shipped one by its scenario, or a user's by its file."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from controllers.base import Controller, Unsupported
from controllers.learned._sb3_model import SavedModel
from controllers.learned.network import Network
from controllers.learned.policy import Trained
from envs import Scenario
from envs.scenarios import built_in_name
from envs.utils import checks

_SHIPPED = Path(__file__).parent / "policies"
SEEDS = 3


def ppo(scenario: Scenario) -> Controller:
    """The shipped policy that PPO trained on tracking error alone."""
    return _shipped("ppo", scenario)


def ppo_lag(scenario: Scenario, seed: int | None = None) -> Controller:
    """A shipped policy that PPO trained with a Lagrange multiplier on violations.

    `seed` is the training seed. By default it is the one whose validation return is the median.
    """
    return _shipped("ppo-lag", scenario, None if seed is None else checks.integer("seed", seed, 0, SEEDS - 1))


def _shipped(algorithm: str, scenario: Scenario, seed: int | None = None) -> Controller:
    name = built_in_name(scenario)
    if name is None:
        raise Unsupported(
            f"{algorithm} is shipped for the built-in scenarios only. "
            f"Train one for {scenario.name} with python -m benchmark train -a {algorithm}"
        )
    network = Network.load(_SHIPPED / f"{name}.{algorithm}.npz")
    if seed not in (None, network.training["seed"]):
        network = Network.load(_SHIPPED / f"{name}.{algorithm}.seed-{seed}.npz")
    return Trained(network, network.scaling, algorithm).policy(scenario)


def from_file(path: str | Path) -> Callable[[Scenario], Controller]:
    """A function from a scenario to the controller in a `.npz` from `train` or a Stable-Baselines3 `.zip`.

    Loading a `.zip` unpickles it, which can run any code. A missing or damaged file is a ValueError here,
    and a scenario that the policy was not trained on is `Unsupported` when the function is called.
    """
    saved = _saved(path)
    return Trained(saved, saved.scaling, str(path)).policy if isinstance(saved, Network) else saved.controller


def trained_in(path: str, scenario: Scenario) -> Trained:
    """The policy in a file, which must be one of `for_rl`'s observations."""
    saved = _saved(path)
    return Trained(saved, saved.scaling, path) if isinstance(saved, Network) else saved.trained(scenario)


def _saved(path: str | Path) -> Network | SavedModel:
    file = Path(path)
    if not file.is_file():
        raise ValueError(f"there is no file {str(path)!r}")
    return Network.load(file) if file.suffix == ".npz" else SavedModel(file)
