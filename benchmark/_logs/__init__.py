"""`score`: a log from an experiment or another simulator as a row of the suite `log`.

reading    a CSV, .mat or .npz file as times, states and inputs, in the scenario's units
arrays     the vectors in a .mat or .npz file
sampling   whether its times cover the episode
measuring  the metrics, at the samples and between them
doubts     signs that it is not a log of this task, or is in other units
scoring    all of these together, and the samples for a figure
filing     `benchmark.score`, which writes the rows and figures
archive    its place in a results folder, and the copy that `verify` reads
"""
