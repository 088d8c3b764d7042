"""From what the user names to `sources` that a worker can run."""
