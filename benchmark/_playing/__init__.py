"""Seeing what happened in one episode.

`player` runs it in the user's own process, `recording` holds its signals as plain arrays, wherever they came
from, and `figure` draws recordings.
"""
