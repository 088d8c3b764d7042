"""From rows to numbers.

merge              several results folders as one
logs               which rows of several folders are the same log
consistency        whether rows belong in one table, and which met the same episode
episodes           the rows as arrays, by table and by controller or group
selection          the chosen controllers, their groups and their labels
estimates          intervals and tests
score              what a controller earns in one table
ranking            the order on each scenario and suite
standings          the order over all of them: `overall`
sweeps             rows that differ in one number
comparison         two controllers, episode by episode: `compare`
board              all the numbers and trajectories of one leaderboard, before any layout
words              how numbers and verdicts are written, wherever they appear
"""
