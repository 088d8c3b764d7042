"""Training policies with Stable-Baselines3. Only `settings` and `launch` import without the `rl` extra."""
