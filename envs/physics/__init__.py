"""What may be simulated in place of a scenario's own equations: the values of its keyword `truth`."""

from envs.physics.truths import PlantError, equations

__all__ = ["PlantError", "equations"]
