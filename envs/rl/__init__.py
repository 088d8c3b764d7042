"""What stands behind `envs.wrappers`: `features` and their `scaling`, the `dealer` of episodes, and `sb3`."""
