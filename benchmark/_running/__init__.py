"""Running many episodes without losing any.

`job` plans a run. `sources` turns the user's scenarios and controllers into what a worker needs, `scoring`
turns one task into one row inside a `worker`, `pool` and `cluster` spread the tasks, and `store` keeps the
rows. Users' files are only ever run in workers.
"""
