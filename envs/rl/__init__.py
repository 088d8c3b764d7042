"""What stands behind `envs.wrappers`: the features in `scaling`, the episodes in `task`, and `sb3`."""
