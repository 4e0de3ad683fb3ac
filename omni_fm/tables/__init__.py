"""Read and write users' tables: text, numbers, times and events."""
