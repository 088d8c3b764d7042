"""The one reader of users' CSV files: `reader` finds the cells, and `numbers` interprets them."""
