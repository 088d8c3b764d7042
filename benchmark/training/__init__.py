"""Training policies with Stable-Baselines3. Only `settings` can be imported without the `rl` extra."""
