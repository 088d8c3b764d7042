"""The search for an episode that breaks a controller.

`recipes` turns numbers of our choosing into a suite's draws, `probes` plays and scores them, `search` chooses
the numbers, and `cases` saves an episode for `play --case`.
"""
