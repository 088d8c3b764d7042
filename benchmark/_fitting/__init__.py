"""`fit`: a scenario's parameters, and a bound on its model's error, from logs or from runs of its truth.

data        logs, or excited runs of the truth, as intervals between samples
flow        the model's prediction over such intervals, with its derivatives
estimating  the parameters, by multiple shooting, and which of them the data determine
bounding    the error in each state's rate, told apart from the noise
report      what was found, as text and as code
fitting     `benchmark.fit`, which joins these
"""
