"""Shard sets: their format, writer, tables and stream. docs/formats.md is the reference."""
