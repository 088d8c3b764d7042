"""What a training run is asked to do."""

from __future__ import annotations

import dataclasses

from benchmark import _defaults as defaults
from benchmark._shell import command_line

DEFAULT_ALGORITHM = "ppo"
DEFAULT_STEPS = {"ppo": 4_000_000, "ppo-lag": 4_000_000, "sac": 200_000}
DEFAULT_COST_LIMIT = 1e-4
DISCOUNT = 0.98  # that of `envs.rl.reward`, which `--help` must not import
LAYERS = (64, 64)
# Training episodes are short, since most of the error and of the danger lies just after a start.
_HORIZONS_PER_EPISODE = 3
_TIGHTENING = 0.75  # of a run: the rest is left for the multiplier to settle


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `train` that decide its result. `scenario` is a text, or an object's name."""

    scenario: str
    algorithm: str
    steps: int
    seed: int = defaults.SEED
    suite: str = defaults.RANDOM_STARTS  # or several, with spaces between them
    shield: bool = False
    cost_limit: float | None = None
    discount: float = DISCOUNT
    checkpoints: int = 16
    action_repeat: int = 1
    history: int = 1
    base: str | None = None
    episode_steps: int | None = None
    end_on_violation: bool = False
    first_cost_limit: float | None = None

    @property
    def suites(self) -> list[str]:
        return self.suite.split()

    @property
    def limit(self) -> float:
        return self.cost_limit or DEFAULT_COST_LIMIT

    def limit_at(self, share_done: float) -> float:
        """It moves from the first limit to the last by equal factors."""
        first = self.first_cost_limit or self.limit
        return float(self.limit * (first / self.limit) ** max(1 - share_done / _TIGHTENING, 0))

    @property
    def length(self) -> int:
        """Of a training episode, in periods."""
        return self.episode_steps or round(_HORIZONS_PER_EPISODE / (1 - self.discount))

    def command(self) -> str:
        words = ["train", "-s", self.scenario, "-a", self.algorithm]
        words += ["--steps", str(self.steps), "--seed", str(self.seed)]
        words += ["--shield"] * self.shield + ["--end-on-violation"] * self.end_on_violation
        for suite in self.suites if self.suite != Settings.suite else []:
            words += ["--suite", suite]
        numbers = ("cost_limit", "first_cost_limit", "discount", "checkpoints", "action_repeat", "history")
        for name in (*numbers, "episode_steps", "base"):
            if getattr(self, name) != getattr(Settings, name):
                words += [f"--{name.replace('_', '-')}", str(getattr(self, name))]
        return command_line(words)
