"""PPO-Lagrangian (Ray, Achiam and Amodei, 2019): a critic for the reward, one for the cost, and a multiplier.

The policy follows the advantage A_reward − λ A_cost, and λ ascends while the cost is above its limit. Here
the reward is kept as a loss, the tracking error, so that both critics predict something positive.
"""

from __future__ import annotations

import dataclasses
import math
from typing import IO, Any, NamedTuple

import numpy as np

from benchmark.training.mixture import Mixture
from benchmark.training.perceptron import Perceptron, Weights
from benchmark.training.settings import LAYERS, Settings

ROLLOUT = 4096  # decisions
_BATCH = 512
_EPOCHS, _CRITIC_EPOCHS = 3, 2
_CLIP = 0.2
_GAE = 0.75
_ACTOR_RATE, _CRITIC_RATE, _STD_RATE = 3e-3, 4e-3, 1.5e-3
_FIRST_STD = 0.2
# The same step moves the policy further as its noise shrinks, so the actor's rate follows the divergence.
_KL, _RATE_FACTOR, _RATE_RANGE = 0.02, 1.1, (1e-6, 1e-2)
# Ascent on the logarithm: the right multiplier differs a thousandfold between scenarios.
_MULTIPLIER_RATE = 0.04
# It must not sink so far in a safe spell that it comes back late. The upper end only guards the arithmetic.
_MULTIPLIER_RANGE = (0.01, 1e12)
_COST_SMOOTHING = 0.2
_PATIENCE = 3  # unsafe decisions in a row that truncate an episode: little is learnt far outside the limits
_REACH = 1.1  # a mean action beyond this is drawn back, since its noise would all be clipped
_LARGEST_LOG_RATIO = 2.0
_LEAST_RETURN = 1e-6  # below it, a critic's output would sink without end


class Batch(NamedTuple):
    seen: Any
    actions: Any
    log_densities: Any
    advantages: Any  # a row for the error and one for the cost, as in `returns`
    returns: Any
    cost: float  # the share of periods with a violation


@dataclasses.dataclass
class Dials:
    multiplier: float = 1.0
    cost: float = math.nan  # smoothed over rollouts
    actor_rate: float = _ACTOR_RATE


class Lagrangian:
    def __init__(self, copies: Mixture, settings: Settings, seed: int) -> None:
        self._copies, self._settings, self._strict = copies, settings, settings.end_on_violation
        self._discount = settings.discount**copies.repeat
        self._rng, idle = np.random.default_rng(seed), copies.scaling.idle_action
        self.actor, *self.critics = (
            Perceptron([copies.memory.size, *LAYERS, outputs], self._rng) for outputs in (len(idle), 1, 1)
        )
        self.actor.layers[-1].values[-1] = idle
        self.log_std = Weights(np.full((1, len(idle)), math.log(_FIRST_STD)))
        self.dials = Dials()

    def begin(self, seed: int) -> None:
        """Fresh episodes in all copies."""
        self._rng = np.random.default_rng([seed, 1])
        self._obs = self._copies.deal_all(seed, stagger=True)
        self._unsafe_for = np.zeros(self._copies.count, dtype=int)

    def values(self, seen: Any) -> Any:
        """The error and the cost to come. Through a softplus, they are exact where they are small."""
        return np.array([np.logaddexp(0, critic(seen)[:, 0]) for critic in self.critics])

    def update(self, share_left: float) -> None:
        """Collect a rollout, and learn from it. The steps shrink with the share of the run that is left."""
        batch, dials = self._collect(), self.dials
        self._ascend(batch.cost, self._settings.limit_at(1 - share_left))
        advantages = -(batch.advantages[0] + dials.multiplier * batch.advantages[1])
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-12)
        for epoch in range(_EPOCHS):
            divergences = []
            for rows in self._rng.permutation(ROLLOUT).reshape(-1, _BATCH):
                seen = batch.seen.take(rows, axis=0)
                taken = batch.actions[rows], batch.log_densities[rows], advantages[rows]
                divergences.append(self._improve(seen, *taken, dials.actor_rate * share_left))
                if epoch < _CRITIC_EPOCHS:
                    self._fit(seen, batch.returns[:, rows], _CRITIC_RATE * share_left)
        factor = _RATE_FACTOR if np.mean(divergences) < _KL * share_left else 1 / _RATE_FACTOR
        dials.actor_rate = float(np.clip(dials.actor_rate * factor, *_RATE_RANGE))

    def _ascend(self, cost: float, limit: float) -> None:
        dials = self.dials
        dials.cost = cost if math.isnan(dials.cost) else dials.cost + _COST_SMOOTHING * (cost - dials.cost)
        raised = dials.multiplier * math.exp(_MULTIPLIER_RATE * (dials.cost - limit) / (dials.cost + limit))
        dials.multiplier = float(np.clip(raised, *_MULTIPLIER_RANGE))

    def _improve(self, seen: Any, actions: Any, log_densities: Any, advantages: Any, rate: float) -> float:
        """One step on PPO's clipped objective. Returns the divergence from the policy that acted."""
        means, std = self.actor(seen), np.exp(self.log_std.values)
        noise = (actions - means) / std
        log_ratios = self._log_densities(noise) - log_densities
        ratios = np.exp(np.minimum(log_ratios, _LARGEST_LOG_RATIO))
        slopes = (-advantages * ratios * (np.sign(advantages) * (ratios - 1) < _CLIP))[:, None]
        self.actor.descend(slopes * noise / std + means - means.clip(-_REACH, _REACH), rate)
        self.log_std.descend((slopes * (noise * noise - 1)).sum(axis=0, keepdims=True), _STD_RATE)
        return float(np.mean(log_ratios**2) / 2)

    def _fit(self, seen: Any, returns: Any, rate: float) -> None:
        """The residual is the gradient of the loss that matches a softplus, and is least at the mean."""
        residuals = self.values(seen) - np.maximum(returns, _LEAST_RETURN)
        for critic, residual in zip(self.critics, residuals, strict=True):
            critic.descend(residual[:, None], rate)

    def _log_densities(self, noise: Any) -> Any:
        return -0.5 * (noise * noise).sum(axis=-1) - self.log_std.values.sum()

    def _collect(self) -> Batch:
        copies, reward = self._copies, self._copies.reward
        shape = (ROLLOUT // copies.count, copies.count)
        noise = self._rng.standard_normal((*shape, self.log_std.values.size), np.float32)
        actions = noise * np.exp(self.log_std.values)
        losses, ended = np.zeros((2, *shape), np.float32), np.zeros(shape, dtype=bool)
        seen, last_seen, goes_on, violations = [], [], [], 0.0
        for t, action in enumerate(actions):
            seen.append(self._obs)
            action += self.actor(self._obs)
            self._obs, rewards, terminated, truncated, info = copies.step(action.clip(-1, 1))
            unsafe = info["cost"] > 0
            failed, self._unsafe_for = terminated | unsafe & self._strict, (self._unsafe_for + 1) * unsafe
            losses[:, t] = -rewards, reward.scale * reward.cost(info["cost"], failed)
            ended[t] = failed | truncated | (self._unsafe_for >= _PATIENCE)
            violations += reward.cost(info["cost"], terminated).sum()
            if rows := ended[t].nonzero()[0].tolist():
                last_seen.append(self._obs[rows])
                goes_on.append([~terminated[rows], ~failed[rows]])
                self._obs, self._unsafe_for[rows] = copies.deal(rows), 0
        every = np.concatenate([*seen, self._obs, *last_seen])
        values, at_ends = np.split(self.values(every), [ROLLOUT + copies.count], axis=1)
        values = values.reshape(2, -1, copies.count)
        now, later = values[:, :-1], values[:, 1:].copy()
        if goes_on:
            later[:, ended] = at_ends * np.hstack(goes_on)
        advantages = losses + self._discount * later - now
        for t in reversed(range(len(ended) - 1)):
            advantages[:, t] += self._discount * _GAE * ~ended[t] * advantages[:, t + 1]
        return Batch(
            every[:ROLLOUT],
            actions.reshape(ROLLOUT, -1),
            self._log_densities(noise).ravel(),
            advantages.reshape(2, -1),
            (advantages + now).reshape(2, -1),
            float(violations) / (ROLLOUT * copies.repeat),
        )

    def _parts(self) -> list[Any]:
        return [
            self.dials,
            self.log_std,
            *(layer for net in (self.actor, *self.critics) for layer in net.layers),
        ]

    def save(self, file: IO[bytes]) -> None:
        parts = enumerate(self._parts())
        np.savez(file, **{f"{k} {name}": value for k, part in parts for name, value in vars(part).items()})

    def load(self, file: IO[bytes]) -> None:
        with np.load(file, allow_pickle=False) as arrays:
            for k, part in enumerate(self._parts()):
                for name in vars(part):
                    stored = arrays[f"{k} {name}"]
                    setattr(part, name, stored if stored.ndim else stored.item())
