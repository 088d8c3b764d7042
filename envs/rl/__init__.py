"""What stands behind `envs.wrappers`: `features` and their `scaling`, the episodes in `task`, and `sb3`."""
