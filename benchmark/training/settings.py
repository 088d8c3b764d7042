"""What a training run is asked to do."""

from __future__ import annotations

import dataclasses

from benchmark import _defaults as defaults
from benchmark._shell import command_line

DEFAULT_ALGORITHM = "ppo"
DEFAULT_STEPS = {"ppo": 4_000_000, "ppo-lag": 4_000_000, "sac": 200_000}
DEFAULT_COST_LIMIT = 1e-4


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `train` that decide its result. `scenario` is a text, or an object's name."""

    scenario: str
    algorithm: str
    steps: int
    seed: int = defaults.SEED
    suite: str = defaults.RANDOM_STARTS
    shield: bool = False
    cost_limit: float | None = None
    discount: float = 0.98
    checkpoints: int = 16

    def command(self) -> str:
        words = ["train", "-s", self.scenario, "-a", self.algorithm]
        words += ["--steps", str(self.steps), "--seed", str(self.seed)]
        words += ["--shield"] * self.shield
        for name in ("suite", "cost_limit", "discount", "checkpoints"):
            if getattr(self, name) != getattr(Settings, name):
                words += [f"--{name.replace('_', '-')}", str(getattr(self, name))]
        return command_line(words)
