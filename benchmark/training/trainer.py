"""A training run: stretches of learning, each followed by validation and a checkpoint."""

from __future__ import annotations

import dataclasses
import io
import math
import time
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

import envs
from benchmark.training import algorithms
from benchmark.training.checkpoint import Checkpoint
from benchmark.training.objective import Objective, episode_steps
from benchmark.training.settings import Settings
from benchmark.training.validation import validate
from envs import Scenario
from envs.rl.dealer import Dealer
from envs.rl.sb3 import NativeVecEnv
from envs.rl.scaling import SPACE_ATTRIBUTE, Scaling
from envs.vector import TrackingVectorEnv
from envs.wrappers import _ForRL
from leaderboard.format.files import bytes_of, write_atomically

CHECKPOINT = "checkpoint.bin"
OUTPUTS = (CHECKPOINT, "model.zip", "policy.npz", "curve.csv", "curve.png")
_SHIELDED_COPIES = 16


class Trainer:
    """With `resume` it carries on from `out`, and reaches the same policy as if it had never stopped."""

    def __init__(self, scenario: Scenario, settings: Settings, out: Path, *, resume: bool) -> None:
        torch.set_num_threads(1)  # the networks are too small to gain from more, and results would vary
        torch.distributions.Distribution.set_default_validate_args(False)  # the simulator checks for NaN
        self.scenario, self.settings, self.out = scenario, settings, out
        if resume:
            self._resume()
        else:
            self._begin()
        self.model.set_logger(Logger(None, []))  # the default one makes a folder at every call of learn

    def _begin(self) -> None:
        if found := [name for name in OUTPUTS if (self.out / name).exists()]:
            raise ValueError(f"{self.out} already holds {found[0]}: add --resume, or choose another --out")
        settings = self.settings
        self.state, self.scaling = Checkpoint(settings), Scaling.of(self.scenario.as_told())
        self.env = self._objective()
        self.model = algorithms.new_model(
            settings.algorithm, self.env, self.scaling, settings.discount, self._seed_at(0)
        )

    def _resume(self) -> None:
        if not (self.out / CHECKPOINT).is_file():
            raise ValueError(f"there is no checkpoint to resume in {self.out}; leave out --resume to begin")
        self.state = state = Checkpoint.load(self.out / CHECKPOINT)
        # The scenario is compared by its equations, below, so that its file may move.
        free = {name: getattr(self.settings, name) for name in ("scenario", "steps", "checkpoints")}
        if dataclasses.replace(state.settings, **free) != self.settings:
            raise ValueError(
                f"{self.out} holds another run, and only --steps and --checkpoints may change. "
                f"It was: {state.settings.command()}"
            )
        self.scaling = Scaling.from_json(
            getattr(self._load(state.latest_model).observation_space, SPACE_ATTRIBUTE)
        )
        if reason := self.scaling.mismatch(self.scenario):
            raise ValueError(f"the checkpoint in {self.out} {reason}")
        self.env = self._objective(state.curve[-1]["multiplier"])
        self.model = self._load(state.latest_model, self.env)
        if state.replay_buffer:
            self.model.load_replay_buffer(io.BytesIO(state.replay_buffer))
        self._write_results()  # a kill may have come between the checkpoint and them

    def _load(self, content: bytes, env: VecEnv | None = None) -> Any:
        return algorithms.model_class(self.settings.algorithm).load(io.BytesIO(content), env, device="cpu")

    def _objective(self, multiplier: float | None = None) -> Objective:
        scenario, settings, length = self.scenario, self.settings, episode_steps(self.settings.discount)
        copies: VecEnv
        if settings.shield:
            from controllers.shield import ShieldWrapper

            def shielded() -> Any:
                return _ForRL(ShieldWrapper(envs.make(scenario)), 0.0, length, self.scaling)

            copies = DummyVecEnv([shielded] * _SHIELDED_COPIES)
        else:
            native = TrackingVectorEnv(scenario, algorithms.COPIES[settings.algorithm])
            dealer = Dealer(scenario, 0.0, length)
            copies = NativeVecEnv(native, dealer, self.scaling, stagger=dealer.is_short)
        return Objective(copies, scenario, self.scaling, settings, multiplier)

    def _seed_at(self, steps: int) -> int:
        return int(np.random.SeedSequence([self.settings.seed, steps]).generate_state(1)[0])

    @property
    def steps_done(self) -> int:
        return int(self.model.num_timesteps)

    @property
    def best(self) -> dict[str, float]:
        """The row to keep: the least diverging, then the safest if that is the aim, then the best return."""
        safety = float(self.settings.algorithm == "ppo-lag")
        return max(self.state.curve, key=lambda row: (-row["diverged"], safety * row["safe"], row["return"]))

    def advance(self, on_step: Callable[[], None]) -> dict[str, float]:
        """Learn up to the next checkpoint, save it, and return its row of the curve."""
        model, settings, state = self.model, self.settings, self.state
        began, began_cpu = time.perf_counter(), time.process_time()

        def callback(*_: Any) -> bool:
            on_step()
            return True

        # Each stretch has its own seed and fresh episodes, so a checkpoint need not hold the simulator.
        model.set_random_seed(self._seed_at(self.steps_done))
        algorithms.end_episodes(model)
        algorithms.set_learning_rate(model, 1 - self.steps_done / settings.steps)
        number = self.steps_done * settings.checkpoints // settings.steps + 1
        until = math.ceil(number * settings.steps / settings.checkpoints)
        model.learn(until - self.steps_done, callback, log_interval=None, reset_num_timesteps=False)

        scores = validate(algorithms.export(model, self.scaling), self.scenario, shield=settings.shield)
        before = state.curve[-1] if state.curve else {}
        row = {
            "steps": self.steps_done,
            **scores,
            "multiplier": self.env.multiplier,
            "wall_s": round(before.get("wall_s", 0.0) + time.perf_counter() - began, 2),
            "cpu_s": round(before.get("cpu_s", 0.0) + time.process_time() - began_cpu, 2),
        }
        state.curve.append(row)
        state.settings, state.latest_model = settings, bytes_of(model.save)
        if self.best is row:
            state.best_model = state.latest_model
        if settings.algorithm == "sac":
            state.replay_buffer = bytes_of(model.save_replay_buffer)
        state.save(self.out / CHECKPOINT)
        self._write_results()
        return row

    def _write_results(self) -> None:
        state, settings, last = self.state, self.state.settings, self.state.curve[-1]
        training = {
            "command": settings.command(),
            "seed": settings.seed,
            **{name: last[name] for name in ("steps", "wall_s", "cpu_s")},
            "kept": self.best,
            "packages": {
                name: metadata.version(name) for name in ("safetrack", "stable-baselines3", "torch")
            },
        }
        network = algorithms.export(self._load(state.best_model), self.scaling)
        title = f"{settings.algorithm} on {self.scenario.name}, seed {settings.seed}"
        write_atomically(self.out / "model.zip", state.best_model)
        write_atomically(
            self.out / "policy.npz", bytes_of(dataclasses.replace(network, training=training).save)
        )
        write_atomically(
            self.out / "curve.csv", pd.DataFrame(state.curve).to_csv(index=False, lineterminator="\n")
        )
        write_atomically(self.out / "curve.png", _curve_png(state.curve, self.best, title))


def _curve_png(curve: Sequence[Mapping[str, float]], best: Mapping[str, float], title: str) -> bytes:
    """The learning curve, as a figure."""
    panels = {"return": "return (−$J_e$)", "cost": "cost (violations)"}
    if any(row["multiplier"] for row in curve):
        panels["multiplier"] = "Lagrange multiplier"
    figure = Figure(figsize=(6.4, 0.8 + 1.9 * len(panels)), layout="constrained")
    figure.suptitle(f"{title}\nmeans over validation episodes", fontsize=11, parse_math=False)
    rows = figure.subplots(len(panels), sharex=True)
    for axes, (column, label) in zip(rows, panels.items(), strict=True):
        values = [row[column] for row in curve]
        axes.plot([row["steps"] for row in curve], values, marker=".", color="#0072b2")
        axes.plot(best["steps"], best[column], "*", markersize=12, color="#d55e00", label="policy kept")
        sizes = [abs(value) for value in values if value]
        if sizes and max(sizes) > 20 * min(sizes):
            axes.set_yscale("symlog", linthresh=min(sizes))
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    rows[0].legend(loc="lower right")
    rows[-1].set_xlabel("training steps")
    rows[-1].xaxis.set_major_formatter(EngFormatter())
    return bytes_of(figure.savefig, format="png", dpi=120)
