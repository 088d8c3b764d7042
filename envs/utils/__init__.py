"""What all four packages share: `checks` of users' values, optional `extras`, and `types`."""
