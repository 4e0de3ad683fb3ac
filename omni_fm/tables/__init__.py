"""Read and write users' tables: text, numbers, times and events.

A table may be a CSV, TSV or xlsx file, in any form in which people commonly save one. It either
gives the same values as a clean file, or raises an ``InputError`` that names the cause.

Reading, from the lowest level to the highest:

``text``
    Turns a file's bytes into text: encodings, line ends, gzip and size limits.
``numbers``
    Parses numbers that have a decimal point or a decimal comma.
``sidecars``
    Reads the small text and JSON files that lie beside recordings.
``cells``
    Splits a CSV, TSV or xlsx file into lines of text cells.
``reader``
    Finds a table's header and returns the rows below it (``read_table`` and ``Row``).
``events``
    Turns a row into an ``Event``, and knows the usual names of the columns that hold times.
``paths``
    Defines the ``tables.*`` keys of a shard spec, which say where the user's tables are.
``user_tables``
    Loads those tables, and attaches their rows to the matching recordings.

Writing:

``writing``
    Formats scores, Markdown tables and CSV or TSV files, and escapes users' text in them.

This package is internal. Plugins import its public names from ``omni_fm.signals``.
"""
