"""What `Trainer` asks of an algorithm. Each keeps its policy as a Stable-Baselines3 model, for model.zip."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger

from benchmark.training import algorithms
from benchmark.training.checkpoint import Checkpoint
from benchmark.training.lagrangian import ROLLOUT, Lagrangian
from benchmark.training.mixture import Mixture
from benchmark.training.one_critic import OneCritic
from envs.rl.sb3 import NativeVecEnv
from leaderboard.format.files import bytes_of


class Learner:
    """Stable-Baselines3's own PPO or SAC, new or from the checkpoint `state`."""

    def __init__(self, copies: Mixture, state: Checkpoint, seed: int) -> None:
        self.copies, self._settings = copies, state.settings
        algorithm, discount = state.settings.algorithm, state.settings.discount**copies.repeat
        env: Any = NativeVecEnv(copies, stagger=copies.dealer.is_short)
        if state.one_critic:
            copies.reward.penalty = state.curve[-1]["multiplier"]
            env = OneCritic(env, copies.reward, state.settings.limit, algorithms.ROLLOUT)
        if state.latest_model:
            self.model = algorithms.load(algorithm, state.latest_model, env)
            self.model.observation_space = env.observation_space  # an older one does not tell of the shield
        else:
            self.model = algorithms.new_model(algorithm, env, copies.scaling, discount, seed)
        if algorithm == "sac" and state.replay_buffer:
            self.model.load_replay_buffer(io.BytesIO(state.replay_buffer))
        self.model.set_logger(Logger(None, []))  # the default one makes a folder at every call of learn

    @property
    def steps_done(self) -> int:
        """In periods."""
        return int(self.model.num_timesteps) * self.copies.repeat

    @property
    def multiplier(self) -> float:
        return self.copies.reward.penalty

    def learn(self, until: int, total: int, seed: int, on_step: Callable[[], None]) -> None:
        """From fresh episodes, up to step `until` of the run's `total`."""

        def callback(*_: Any) -> bool:
            on_step()
            return True

        self.model.set_random_seed(seed)
        algorithms.end_episodes(self.model)
        algorithms.set_learning_rate(self.model, 1 - self.steps_done / total)
        decisions = -((self.steps_done - until) // self.copies.repeat)
        self.model.learn(decisions, callback, log_interval=None, reset_num_timesteps=False)

    def save(self, state: Checkpoint) -> None:
        state.latest_model = bytes_of(self.model.save)
        if self._settings.algorithm == "sac":
            state.replay_buffer = bytes_of(self.model.save_replay_buffer)


class LagrangianLearner(Learner):
    """`Lagrangian` learns, and the model is given its actor."""

    def __init__(self, copies: Mixture, state: Checkpoint, seed: int) -> None:
        super().__init__(copies, state, seed)
        self._method = Lagrangian(copies, state.settings, seed)
        if state.optimiser:
            self._method.load(io.BytesIO(state.optimiser))

    @property
    def multiplier(self) -> float:
        return self._method.dials.multiplier

    def learn(self, until: int, total: int, seed: int, on_step: Callable[[], None]) -> None:
        self._method.begin(seed)
        while self.steps_done < until:
            self._method.update(1 - self.steps_done / total)
            self.model.num_timesteps += ROLLOUT
            on_step()
        for module, layer in zip(algorithms.dense_layers(self.model), self._method.actor.layers, strict=True):
            # Half precision halves the file. Validation scores the rounded weights.
            module.weight.data[:] = torch.as_tensor(layer.values[:-1].T.astype(np.float16))
            module.bias.data[:] = torch.as_tensor(layer.values[-1])
        self.model.policy.log_std.data[:] = torch.as_tensor(self._method.log_std.values[0])

    def save(self, state: Checkpoint) -> None:
        super().save(state)
        state.optimiser = bytes_of(self._method.save)
