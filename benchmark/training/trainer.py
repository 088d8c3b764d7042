"""A training run: stretches of learning, each followed by validation and a checkpoint."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmark.training import algorithms
from benchmark.training.checkpoint import Checkpoint
from benchmark.training.curve import curve_png
from benchmark.training.learners import LagrangianLearner, Learner
from benchmark.training.mixture import Mixture
from benchmark.training.settings import Settings
from benchmark.training.validation import validate
from envs import Scenario
from envs.rl.loop import SHIELD, Loop
from envs.rl.scaling import SPACE_ATTRIBUTE, Scaling
from leaderboard.format.files import bytes_of, write_atomically

CHECKPOINT = "checkpoint.bin"
OUTPUTS = (CHECKPOINT, "model.zip", "policy.npz", "curve.csv", "curve.png")
_FEW_COPIES = 16  # behind the shield or on a base, which take each copy in turn


class Trainer:
    """With `resume` it carries on from `out`, and reaches the same policy as if it had never stopped."""

    def __init__(self, scenario: Scenario, settings: Settings, out: Path, *, resume: bool) -> None:
        torch.set_num_threads(1)
        torch.distributions.Distribution.set_default_validate_args(False)  # the simulator checks for NaN
        self.scenario, self.settings, self.out = scenario, settings, out
        self._in_suites = [scenario.under(suite) for suite in settings.suites]
        self.state, scaling = self._resume() if resume else self._begin()
        behind = (SHIELD,) * settings.shield
        loop = Loop.of(self._in_suites[0], settings.history, settings.action_repeat, settings.base, behind)
        self.scaling = dataclasses.replace(scaling, loop=loop)
        count = _FEW_COPIES if settings.shield or settings.base else algorithms.COPIES[settings.algorithm]
        self.copies = Mixture(self._in_suites, count, self.scaling, settings.length, settings.discount)
        two_critics = settings.algorithm == "ppo-lag" and not self.state.one_critic
        self.learner = (LagrangianLearner if two_critics else Learner)(
            self.copies, self.state, self._seed_at(0)
        )
        if resume:
            self._write_results()  # a kill may have come between the checkpoint and them

    def _begin(self) -> tuple[Checkpoint, Scaling]:
        if found := [name for name in OUTPUTS if (self.out / name).exists()]:
            raise ValueError(f"{self.out} already holds {found[0]}: add --resume, or choose another --out")
        return Checkpoint(self.settings), Scaling.of(self.scenario.as_told())

    def _resume(self) -> tuple[Checkpoint, Scaling]:
        if not (self.out / CHECKPOINT).is_file():
            raise ValueError(f"there is no checkpoint to resume in {self.out}; leave out --resume to begin")
        state = Checkpoint.load(self.out / CHECKPOINT)
        # The scenario is compared by its equations, below, so that its file may move.
        free = {name: getattr(self.settings, name) for name in ("scenario", "steps", "checkpoints")}
        if dataclasses.replace(state.settings, **free) != self.settings:
            raise ValueError(
                f"{self.out} holds another run, and only --steps and --checkpoints may change. "
                f"It was: {state.settings.command()}"
            )
        space = algorithms.load(self.settings.algorithm, state.latest_model).observation_space
        scaling = Scaling.from_json(getattr(space, SPACE_ATTRIBUTE))
        if reason := scaling.mismatch(self.scenario):
            raise ValueError(f"the checkpoint in {self.out} {reason}")
        return state, scaling

    def _seed_at(self, steps: int) -> int:
        return int(np.random.SeedSequence([self.settings.seed, steps]).generate_state(1)[0])

    @property
    def steps_done(self) -> int:
        return self.learner.steps_done

    @property
    def best(self) -> dict[str, float]:
        """The row to keep: the least diverging, then the safest if that is the aim, then the best return."""

        def safety(row: dict[str, float]) -> float:
            if self.settings.algorithm != "ppo-lag":
                return 1.0
            within_limit = row["cost"] <= self.settings.limit * self._in_suites[0].steps
            return 1.0 if within_limit and not self.state.one_critic else row["safe"]

        return max(self.state.curve, key=lambda row: (-row["diverged"], safety(row), row["return"]))

    def _totals(self) -> dict[str, float]:
        return {"wall_s": time.perf_counter(), "cpu_s": time.process_time(), **self.copies.totals()}

    def advance(self, on_step: Callable[[], None]) -> dict[str, float]:
        """Learn up to the next checkpoint, save it, and return its row of the curve."""
        learner, settings, state, began = self.learner, self.settings, self.state, self._totals()
        number = self.steps_done * settings.checkpoints // settings.steps + 1
        until = math.ceil(number * settings.steps / settings.checkpoints)
        # Each stretch has its own seed and fresh episodes, so a checkpoint need not hold the simulator.
        learner.learn(until, settings.steps, self._seed_at(self.steps_done), on_step)

        scores = validate(algorithms.export(learner.model, self.scaling), *self._in_suites)
        row = {"steps": self.steps_done, **scores, "multiplier": learner.multiplier}
        for name, now in self._totals().items():
            row[name] = round((state.curve[-1][name] if state.curve else 0) + now - began[name], 2)
        state.curve.append(row)
        state.settings = settings
        learner.save(state)
        if self.best is row:
            state.best_model = state.latest_model
        state.save(self.out / CHECKPOINT)
        self._write_results()
        return row

    def _write_results(self) -> None:
        state, settings, last = self.state, self.state.settings, self.state.curve[-1]
        training = {
            "command": settings.command(),
            "seed": settings.seed,
            **{name: last[name] for name in ("steps", "wall_s", "cpu_s")},
            "kept": {name: value for name, value in self.best.items() if not math.isnan(value)},
            **({"one_critic": True} if state.one_critic else {}),
            "packages": {
                name: metadata.version(name) for name in ("safetrack", "stable-baselines3", "torch")
            },
        }
        network = algorithms.export(algorithms.load(settings.algorithm, state.best_model), self.scaling)
        title = f"{settings.algorithm} on {self.scenario.name}, seed {settings.seed}"
        write_atomically(self.out / "model.zip", state.best_model)
        write_atomically(
            self.out / "policy.npz", bytes_of(dataclasses.replace(network, training=training).save)
        )
        write_atomically(
            self.out / "curve.csv", pd.DataFrame(state.curve).to_csv(index=False, lineterminator="\n")
        )
        write_atomically(self.out / "curve.png", curve_png(state.curve, self.best, title))
