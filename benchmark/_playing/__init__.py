"""Seeing what happened in one episode.

`player` runs it in the user's own process, and `figure` draws its `benchmark._recording`.
"""
