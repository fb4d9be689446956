"""Whole sums: `aggregate`, `Aggregator` and `compute`, and what they share."""
