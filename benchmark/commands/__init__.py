"""One module per command, with `add_arguments(parser)` and `run(args) -> exit code`.

A module imports anything heavy inside `run`, so that `--help` answers at once.
"""
