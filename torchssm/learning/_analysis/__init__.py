"""What to do with a fitted model: standard errors, the order and number of states."""
