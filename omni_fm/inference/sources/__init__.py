"""Read batches of windows for a model: from shard sets, from a recording, or from an array."""
