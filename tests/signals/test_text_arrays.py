"""Empty rows in a text file of samples must never shift the signal in time."""

import numpy as np
import pytest

from omni_fm import InputError
from omni_fm.signals import open_signal


def samples_of(tmp_path, text):
    path = tmp_path / "signal.txt"
    path.write_bytes(text.encode())
    return open_signal(path, sfreq=1.0).read([0], 0, 4)[0]


@pytest.mark.parametrize(
    "text",
    [
        "Cz\n1.5\n2.5\n3.5\n4.5\n\n\n",
        "Cz\n\n1.5\n2.5\n3.5\n4.5\n",
        "Cz\r\r\n1.5\r\r\n2.5\r\r\n3.5\r\r\n4.5\r\r\n",
        "Cz,Pz\n1.5,0\n2.5,0\n\n3.5,0\n4.5,0\n",
    ],
)
def test_empty_rows_that_cannot_be_samples_are_skipped(tmp_path, text):
    np.testing.assert_array_equal(samples_of(tmp_path, text), [1.5, 2.5, 3.5, 4.5])


def test_an_empty_row_in_a_single_column_is_refused_and_its_remedy_works(tmp_path):
    with pytest.raises(InputError, match=r"signal\.txt has 1 empty row.* Write nan"):
        samples_of(tmp_path, "Cz\n1.5\n\n3.5\n4.5\n")
    samples = samples_of(tmp_path, "Cz\n1.5\nnan\n3.5\n4.5\n")
    np.testing.assert_array_equal(samples, [1.5, np.nan, 3.5, 4.5])


def test_a_header_without_samples_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"signal\.txt has no samples"):
        samples_of(tmp_path, "Cz\n")
