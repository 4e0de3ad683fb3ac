"""Compute short digests, by which a resumed run notices that an input has changed."""

import hashlib
import json

import numpy as np


def digest_values(*values: object) -> str:
    """Hash NumPy arrays, and anything that JSON can hold, into a text such as ``sha256:3f…``."""
    checksum = hashlib.sha256()
    for value in values:
        if not isinstance(value, np.ndarray):
            checksum.update(json.dumps(value).encode())
        elif value.dtype == object:  # its bytes are addresses in memory
            checksum.update(json.dumps(value.tolist()).encode())
        else:
            checksum.update(value.tobytes())
    return f"sha256:{checksum.hexdigest()[:16]}"
