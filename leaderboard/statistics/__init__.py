"""From rows to numbers.

merge              several results folders as one
logs               which rows of several folders are the same log
consistency        whether rows belong in one table, and which met the same episode
selection          the chosen controllers and their labels
estimates          intervals and tests
ranking            the order on each scenario and suite, and overall
comparison         two controllers, episode by episode: `compare`
board              all the numbers and trajectories of one leaderboard, before any layout
words              how numbers and verdicts are written, wherever they appear
"""
