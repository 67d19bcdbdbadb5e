"""From binned sums to a sparse equation."""
