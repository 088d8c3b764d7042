"""What a training run is asked to do."""

from __future__ import annotations

import dataclasses

from benchmark._shell import command_line

DEFAULT_STEPS = {"ppo": 4_000_000, "ppo-lag": 4_000_000, "sac": 200_000}
DEFAULT_COST_LIMIT = 1e-4
DEFAULT_DISCOUNT = 0.98
DEFAULT_CHECKPOINTS = 16
MAX_STEPS = 10**11
MAX_CHECKPOINTS = 10_000


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `train` that decide its result. `scenario` is the text that `-s` takes."""

    scenario: str
    algorithm: str
    steps: int
    seed: int = 0
    suite: str = "starts"
    shield: bool = False
    cost_limit: float | None = None
    discount: float = DEFAULT_DISCOUNT
    checkpoints: int = DEFAULT_CHECKPOINTS

    def command(self) -> str:
        words = ["train", "-s", self.scenario, "-a", self.algorithm]
        words += ["--steps", str(self.steps), "--seed", str(self.seed)]
        if self.suite != "starts":
            words += ["--suite", self.suite]
        if self.shield:
            words += ["--shield"]
        if self.cost_limit is not None:
            words += ["--cost-limit", repr(self.cost_limit)]
        if self.discount != DEFAULT_DISCOUNT:
            words += ["--discount", repr(self.discount)]
        if self.checkpoints != DEFAULT_CHECKPOINTS:
            words += ["--checkpoints", str(self.checkpoints)]
        return command_line(words)
