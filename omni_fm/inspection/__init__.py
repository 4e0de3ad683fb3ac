"""Describe recordings, shard sets, model folders and runs, for the command ``inspect``."""
