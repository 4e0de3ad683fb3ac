"""The report of a run, and other figures."""
