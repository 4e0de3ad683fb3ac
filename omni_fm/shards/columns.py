"""Makes Arrow columns from their buffers.

``pyarrow.array`` would import pandas, which is a large share of the time of a short command.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

TEXT, REAL, WHOLE, TRUTH = pa.large_string(), pa.float64(), pa.int64(), pa.bool_()
_PYTHON_TYPES = {TEXT: str, REAL: float, WHOLE: int, TRUTH: bool}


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


def table(rows: Sequence[Mapping[str, Any]], columns: Mapping[str, pa.DataType]) -> pa.Table:
    """``columns`` come first, even if there is no row. Any others follow."""
    names = {**columns, **{name: None for row in rows for name in row}}
    return pa.table({n: column([row.get(n) for row in rows], columns.get(n)) for n in names})


def aligned(tables: Sequence[pa.Table]) -> Iterator[pa.Table]:
    """Give each table the columns of all, in the types that one table of all rows would have."""
    first = {field.name: field.type for one in reversed(tables) for field in one.schema}
    types: dict[str, set[type]] = {name: set() for one in tables for name in one.column_names}
    for one in tables:
        for name, values in zip(one.column_names, one.columns, strict=True):
            if values.null_count < len(values):
                types[name].add(_PYTHON_TYPES[values.type])
    kinds = {name: _kind(found) if found else first[name] for name, found in types.items()}
    for one in tables:
        own = dict(zip(one.column_names, one.columns, strict=True))
        for name, kind in kinds.items():
            if name not in own:
                own[name] = pa.nulls(len(one), kind)
            elif own[name].type != kind:
                own[name] = column(own[name].to_pylist(), kind)
        yield pa.table({name: own[name] for name in kinds})


def _kind(types: set[type]) -> pa.DataType:
    if types == {bool} or types == {int}:
        return TRUTH if bool in types else WHOLE
    return REAL if types and types <= {bool, int, float} else TEXT


def _bits(flags: Sequence[bool]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(np.array(flags, bool), bitorder="little"))
