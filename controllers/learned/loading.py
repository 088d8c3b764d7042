"""Finding a policy: a shipped one by its scenario, or a user's by its file."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from controllers.base import Controller, Unsupported
from controllers.learned.network import Network, Policy
from envs import Scenario
from envs.scenarios import built_in_name

_SHIPPED = Path(__file__).parent / "policies"


def ppo(scenario: Scenario) -> Controller:
    """The shipped policy that PPO trained on tracking error alone."""
    return _shipped("ppo", scenario)


def ppo_lag(scenario: Scenario) -> Controller:
    """The shipped policy that PPO trained with a Lagrange multiplier on violations."""
    return _shipped("ppo-lag", scenario)


def _shipped(algorithm: str, scenario: Scenario) -> Controller:
    name = built_in_name(scenario)
    if name is None:
        raise Unsupported(
            f"{algorithm} is shipped for the built-in scenarios only. "
            f"Train one for {scenario.name} with python -m benchmark train -a {algorithm}"
        )
    network = Network.load(_SHIPPED / f"{name}.{algorithm}.npz")
    return Policy(scenario, network, network.scaling, algorithm)


def from_file(path: str | Path) -> Callable[[Scenario], Controller]:
    """A function from a scenario to the controller in a `.npz` from `train` or a Stable-Baselines3 `.zip`.

    Loading a `.zip` unpickles it, which can run any code. A missing or damaged file is a ValueError here,
    and a scenario that the policy was not trained on is `Unsupported` when the function is called.
    """
    file = Path(path)
    if not file.is_file():
        raise ValueError(f"there is no file {str(path)!r}")
    if file.suffix == ".npz":
        network = Network.load(file)
        return lambda scenario: Policy(scenario, network, network.scaling, str(path))
    from controllers.learned._sb3_model import SavedModel

    return SavedModel(file).controller
