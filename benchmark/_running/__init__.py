"""Running many episodes without losing any.

`job` is a run from start to end. `planning/` turns the user's scenarios and controllers into what a worker
needs, `workers/` turns tasks into rows, `store` keeps the rows, and `fingerprints/` tells whether a stored
row still stands. Users' files are only ever run in workers.
"""
