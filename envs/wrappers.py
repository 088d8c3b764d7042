"""Wrappers that make the environments ready for RL libraries."""
