"""Build Arrow columns and tables from Python values, without importing pandas.

``pyarrow.array`` would do the same, but it imports pandas, and that import is a large share of
the time of a short command. So the columns are built from their raw buffers here.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

TEXT = pa.large_string()
FLOAT = pa.float64()
INTEGER = pa.int64()
BOOLEAN = pa.bool_()
_PYTHON_TYPES = {TEXT: str, FLOAT: float, INTEGER: int, BOOLEAN: bool}


def make_numeric_column(values: np.ndarray, dtype: pa.DataType) -> pa.Array:
    """Build a ``FLOAT`` or ``INTEGER`` column that has no nulls."""
    content = np.ascontiguousarray(values, np.float64 if dtype == FLOAT else np.int64)
    return pa.Array.from_buffers(dtype, len(values), [None, pa.py_buffer(content)])


def make_column(values: Sequence[Any], dtype: pa.DataType | None = None) -> pa.Array:
    """Build a column in which None is a null.

    Without ``dtype``, the type follows from the values. A mix of numbers and words, such as the
    Engel classes 1 and 1A, becomes text.
    """
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    dtype = dtype or _common_dtype({type(value) for value in values if value is not None})
    # Arrow's first buffer marks the values that are not null. The others hold the data.
    buffers = [_pack_bits([value is not None for value in values])]
    if dtype == TEXT:
        encoded = [_as_text(value).encode(errors="replace") for value in values]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
        buffers += [pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    elif dtype == BOOLEAN:
        buffers.append(_pack_bits([bool(value) for value in values]))
    else:
        without_nulls = np.array([value or 0 for value in values])
        buffers.append(make_numeric_column(without_nulls, dtype).buffers()[1])
    return pa.Array.from_buffers(dtype, len(values), buffers)


def make_table(rows: Sequence[Mapping[str, Any]], columns: Mapping[str, pa.DataType]) -> pa.Table:
    """Build a table. ``columns`` come first, even without rows, and the rows' other keys follow."""
    names = dict.fromkeys(columns) | dict.fromkeys(name for row in rows for name in row)
    return pa.table(
        {name: make_column([row.get(name) for row in rows], columns.get(name)) for name in names}
    )


def unify_schemas(tables: Sequence[pa.Table]) -> Iterator[pa.Table]:
    """Give each table the columns of all, in the types that one table of all rows would have."""
    first_dtypes: dict[str, pa.DataType] = {}
    value_types: dict[str, set[type]] = {}
    for table in tables:
        for name, values in zip(table.column_names, table.columns, strict=True):
            first_dtypes.setdefault(name, values.type)
            value_types.setdefault(name, set())
            if values.null_count < len(values):
                value_types[name].add(_PYTHON_TYPES[values.type])
    # A column that is null everywhere keeps the type that it has in the first table.
    dtypes = {
        name: _common_dtype(types) if types else first_dtypes[name]
        for name, types in value_types.items()
    }
    for table in tables:
        columns = dict(zip(table.column_names, table.columns, strict=True))
        for name, dtype in dtypes.items():
            if name not in columns:
                columns[name] = pa.nulls(len(table), dtype)
            elif columns[name].type != dtype:
                columns[name] = make_column(columns[name].to_pylist(), dtype)
        yield pa.table({name: columns[name] for name in dtypes})


def _common_dtype(types: set[type]) -> pa.DataType:
    if types == {bool}:
        return BOOLEAN
    if types == {int}:
        return INTEGER
    if types and types <= {bool, int, float}:
        return FLOAT
    return TEXT


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.15g}"  # 1.0 becomes "1"
    return str(value)


def _pack_bits(flags: Sequence[bool]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(np.array(flags, bool), bitorder="little"))
