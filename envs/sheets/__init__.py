"""The one reader of users' CSV files.

`reader` finds the cells, and `numbers` and `stamps` interpret them. For a table whose `headings` are not
known in advance, `layout` finds the header and the rows, `series` reads columns against time, and `bulk`
speeds that up for millions of rows. `units` brings a column into the scenario's unit.
"""
