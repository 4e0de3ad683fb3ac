"""Write and read shard sets.

A *shard set* is a folder that holds the windows of many recordings. The signal is in tar files
(*shards*), in *blocks* of up to 64 windows of one recording. Parquet tables beside the shards
describe the subjects, recordings, channels, events and windows. docs/formats.md gives the format.

To follow the writing, start at ``writer.py``. To follow the reading, start at ``shard_set.py``.
"""
