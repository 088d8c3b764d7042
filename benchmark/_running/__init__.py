"""Running many episodes without losing any.

`job` is a run from start to end. `planning/` turns the user's scenarios and controllers into what a worker
needs, `workers/` turns tasks into rows, `store` keeps the rows, and `resuming` tells by their
`fingerprints/` which still stand. `trailing` marks the rows that are far behind others, and
`repeating` words the run for run.json. Users' files are only
ever run in workers.
"""
