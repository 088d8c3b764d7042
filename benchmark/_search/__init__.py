"""Searches over many episodes: `tuning` for parameters, and `optimum` for the best inputs."""
