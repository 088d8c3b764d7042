"""Defaults that a function and its command share. They are apart so that `--help` loads no solver."""

SEED = 0
RESULTS = "results"
RANDOM_STARTS = "starts"  # the suite in which `tune`, `train` and `falsify` work

TUNED_METHODS = ("ssdre", "sdre", "nmpc", "cbf-qp")
TRIALS = 60
TUNING_EPISODES = 10
TUNING_FOLDER = "runs/tune"

OPTIMUM_SECONDS = 120.0

FALSIFYING_BUDGET = 2000
CASE_FILE = "case.json"

FIGURE_FORMATS = ("png", "pdf", "svg")  # the first is the default
