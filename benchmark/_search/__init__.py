"""Searches over many runs: `tuning` for parameters, and `optimum` for the best inputs."""
