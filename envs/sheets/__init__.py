"""The one reader of users' CSV files.

`reader` finds the cells, and `numbers` interprets them. `series` builds on both for columns of numbers whose
headings are not known in advance, and `bulk` speeds that up for millions of rows.
"""
