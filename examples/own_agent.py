"""PPO in one file, in the style of CleanRL: from training to its row in the table. It needs torch.

python examples/own_agent.py [STEPS]
"""

import sys

import gymnasium
import numpy as np
import torch
from torch import nn

import benchmark
from controllers import Policy
from envs.wrappers import for_rl

LOOP = {"history": 2, "action_repeat": 4}  # the same in training and in scoring
COPIES, ROLLOUT, EPOCHS, BATCH = 128, 32, 4, 512
GAMMA, LAMBDA, CLIP, RATE = 0.92, 0.8, 0.2, 3e-3


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, outputs))


def train(steps):
    torch.manual_seed(0)
    copies = gymnasium.make_vec("envs:SafeTrack/Mechanical-v0", COPIES)
    env = for_rl(copies, penalty=1.0, episode_steps=200, normalize_reward=True, **LOOP)
    (size,), (nu,) = env.single_observation_space.shape, env.single_action_space.shape
    actor, critic, log_std = network(size, nu), network(size, 1), nn.Parameter(torch.full([nu], -1.2))
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters(), log_std])

    def policy(obs):
        return torch.distributions.Normal(actor(obs), log_std.exp())

    obs, ended = torch.as_tensor(env.reset(seed=0)[0]), np.zeros(COPIES, dtype=bool)
    updates = steps // (COPIES * ROLLOUT)
    for update in range(updates):
        optimiser.param_groups[0]["lr"] = RATE * (1 - update / updates)
        with torch.no_grad():
            rollout = []
            for _ in range(ROLLOUT):
                action = policy(obs).sample()
                after, reward, terminated, truncated, _ = env.step(action.numpy())
                rollout.append([torch.as_tensor(a) for a in (obs, action, reward, terminated, ~ended)])
                obs, ended = torch.as_tensor(after), terminated | truncated
            # A step after an episode's end only begins the next, and is not `real`.
            seen, actions, rewards, terminations, real = map(torch.stack, zip(*rollout, strict=True))
            values = critic(torch.cat([seen, obs[None]]))[..., 0]
            advantages = real * (rewards.float() + GAMMA * values[1:] * ~terminations - values[:-1])
            for t in reversed(range(ROLLOUT - 1)):
                advantages[t] += GAMMA * LAMBDA * real[t] * advantages[t + 1]
            returns = (advantages + values[:-1])[real]
            seen, actions, advantages = seen[real], actions[real], advantages[real]
            advantages = (advantages - advantages.mean()) / advantages.std()
            before = policy(seen).log_prob(actions).sum(-1)
        for _ in range(EPOCHS):
            for rows in torch.randperm(len(seen)).split(BATCH):
                ratio = (policy(seen[rows]).log_prob(actions[rows]).sum(-1) - before[rows]).exp()
                gain = torch.min(ratio * advantages[rows], ratio.clamp(1 - CLIP, 1 + CLIP) * advantages[rows])
                loss = (critic(seen[rows])[:, 0] - returns[rows]).square().mean() - gain.mean()
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
    return actor.requires_grad_(False)


def score(actor):
    def mine(scenario):
        return Policy(scenario, lambda obs: actor(torch.as_tensor(obs)).numpy(), **LOOP)

    return benchmark.run(["mechanical"], [{"mine": mine}, "ppo"], suite="starts", episodes=5, jobs=1)


if __name__ == "__main__":
    rows = score(train(int(float(sys.argv[1])) if sys.argv[1:] else 150_000))
    print(rows.groupby("controller")[["J_e", "violations"]].mean())
