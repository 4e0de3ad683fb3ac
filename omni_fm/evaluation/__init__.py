"""Splits, the leakage guard and metrics."""
