"""Stable-Baselines3's algorithms as `train` sets them up, and their policies as plain arrays."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.buffers import NStepReplayBuffer
from stable_baselines3.common.vec_env import VecEnv

from benchmark.training.settings import LAYERS
from controllers.learned.network import Network
from envs.rl.scaling import Scaling

# A step of the simulator costs less than one of the network, so PPO takes many copies and large batches.
COPIES = {"ppo": 256, "ppo-lag": 256, "sac": 16}
ROLLOUT = 8192
_FIRST_LEARNING_RATE = 2e-3


def load(algorithm: str, content: bytes, env: VecEnv | None = None) -> Any:
    kind: Any = SAC if algorithm == "sac" else PPO
    return kind.load(io.BytesIO(content), env, device="cpu")


def new_model(algorithm: str, env: VecEnv, scaling: Scaling, discount: float, seed: int) -> Any:
    model: Any
    shared: dict[str, Any] = {"gamma": discount, "seed": seed, "device": "cpu"}
    if algorithm == "sac":
        model = SAC(
            "MlpPolicy",
            env,
            buffer_size=300_000,
            learning_starts=2_000,
            ent_coef="auto_0.01",
            tau=0.02,
            replay_buffer_class=NStepReplayBuffer,
            replay_buffer_kwargs={"n_steps": 3, "gamma": discount},
            policy_kwargs={"net_arch": list(LAYERS), "optimizer_kwargs": {"fused": True}},
            **shared,
        )
        last_layer = model.actor.mu
    else:
        model = PPO(
            "MlpPolicy",
            env,
            n_steps=ROLLOUT // env.num_envs,
            batch_size=1024,
            n_epochs=4,
            gae_lambda=0.9,
            policy_kwargs={
                "net_arch": list(LAYERS),
                "activation_fn": torch.nn.ReLU,
                "log_std_init": -0.7,
                "optimizer_kwargs": {"fused": True, "eps": 1e-5},
            },
            **shared,
        )
        last_layer = model.policy.action_net
    # Begin at the idle input, which holds a hanging load up, and not at the middle of the limits.
    idle = torch.as_tensor(scaling.idle_action)
    last_layer.bias.data[:] = idle.clamp(-0.9, 0.9).atanh() if algorithm == "sac" else idle
    return model


def set_learning_rate(model: Any, share_left: float) -> None:
    model.learning_rate = _FIRST_LEARNING_RATE * share_left
    model._setup_lr_schedule()  # noqa: SLF001


def dense_layers(model: Any) -> list[Any]:
    """Those of the actor of a model from `new_model`."""
    if isinstance(model, SAC):
        modules = [*model.actor.latent_pi, model.actor.mu]
    else:
        modules = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    return [module for module in modules if isinstance(module, torch.nn.Linear)]


def export(model: Any, scaling: Scaling) -> Network:
    """The deterministic policy."""
    names = ["relu"] * len(LAYERS) + ["tanh" if isinstance(model, SAC) else "clip"]
    layers = [
        (layer.weight.detach().numpy().T.copy(), layer.bias.detach().numpy().copy(), name)
        for layer, name in zip(dense_layers(model), names, strict=True)
    ]
    return Network(layers, scaling)


def end_episodes(model: Any) -> None:
    """Make the next `learn` begin new episodes."""
    model._last_obs = None  # noqa: SLF001
    if isinstance(model, SAC) and model.num_timesteps:
        # A multi-step return must not run on from the old episodes into the new ones.
        buffer: Any = model.replay_buffer
        last = buffer.pos - 1
        buffer.timeouts[last] = np.where(buffer.dones[last], buffer.timeouts[last], 1.0)
        buffer.dones[last] = 1.0
