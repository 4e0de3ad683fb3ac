"""A simulated cohort, for demos and tests. It is a caricature of EEG, not a model of it."""
