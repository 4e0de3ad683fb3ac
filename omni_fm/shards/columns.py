"""Makes Arrow columns from their buffers.

``pyarrow.array`` would import pandas, which takes a quarter of the time that a recording of ten
minutes needs to be sharded.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

TEXT, REAL, WHOLE, TRUTH = pa.large_string(), pa.float64(), pa.int64(), pa.bool_()


def numbers(values: np.ndarray, kind: pa.DataType) -> pa.Array:
    content = np.ascontiguousarray(values, np.float64 if kind == REAL else np.int64)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(content)])


def column(values: Sequence[Any], kind: pa.DataType | None = None) -> pa.Array:
    """None is a null. Numbers among words, as in Engel classes 1 and 1A, become text."""
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    kind = kind or _kind({type(value) for value in values if value is not None})
    buffers = [_bits([value is not None for value in values])]
    if kind == TEXT:
        spelt = (
            f"{v:.15g}" if isinstance(v, float) else "" if v is None else str(v) for v in values
        )
        encoded = [text.encode(errors="replace") for text in spelt]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
        buffers += [pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    elif kind == TRUTH:
        buffers.append(_bits([bool(value) for value in values]))
    else:
        buffers.append(numbers(np.array([value or 0 for value in values]), kind).buffers()[1])
    return pa.Array.from_buffers(kind, len(values), buffers)


def _kind(types: set[type]) -> pa.DataType:
    if types == {bool} or types == {int}:
        return TRUTH if bool in types else WHOLE
    return REAL if types and types <= {bool, int, float} else TEXT


def _bits(flags: Sequence[bool]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(np.array(flags, bool), bitorder="little"))
