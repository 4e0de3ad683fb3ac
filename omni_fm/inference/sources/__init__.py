"""Read batches of windows for a model: from stored shards, a raw recording, or an array."""
