"""The minimisers: each chooses a direction, and all share one line search."""
