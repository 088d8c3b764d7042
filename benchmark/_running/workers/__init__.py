"""From `tasks` to rows, in processes that may hang or die.

`scoring` makes one row inside a `worker`, whose process runs `child`. `pool` and `cluster` spread the tasks.
"""
