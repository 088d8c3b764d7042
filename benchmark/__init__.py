"""Running episodes, training, tuning and the command line."""
