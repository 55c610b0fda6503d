"""numpy's files."""

import io

import numpy as np
import pytest

from splitcore import InputError, load_series
from tests.splitcore.io import sample

MATRIX = np.array([[0, 5, 0], [0, 0, 0], [1, 0, 0]])


def serialize_array(array, save=np.save, **named_arrays):
    save(data := io.BytesIO(), array, **named_arrays)
    return data.getvalue()


def load_steps(directory, data, part=""):
    links = sample.write_file(directory, "links.csv", "src,dst,bw\n2,1,9\n1,0,9")
    series = load_series(links, f"{sample.write_file(directory, 'traffic', data)}{part}")
    return [sample.get_demands(step) for step in series.steps.values()]


@pytest.mark.parametrize(
    ("data", "count"),
    [
        (serialize_array(MATRIX), 1),
        (serialize_array(np.asfortranarray(MATRIX.astype(">f4"))), 1),
        (serialize_array(np.where(np.eye(3), np.nan, MATRIX)), 1),
        (serialize_array(MATRIX.ravel()), 1),
        (serialize_array([MATRIX] * 3), 3),
        (serialize_array([MATRIX.ravel()] * 9), 9),
        (serialize_array(MATRIX, np.savez_compressed), 1),
    ],
    ids=range(7),
)
def test_array_loads_as_matrix_or_series(tmp_path, data, count):
    assert load_steps(tmp_path, data) == [[(0, 1, 5), (2, 0, 1)]] * count


def test_npz_array_is_selected_by_name(tmp_path):
    data = serialize_array(MATRIX, np.savez, back=MATRIX.T)
    assert load_steps(tmp_path, data, ":back") == [[(0, 2, 1), (1, 0, 5)]]
    with pytest.raises(InputError, match=r"choose one, as in \S+:back"):
        load_steps(tmp_path, data)


@pytest.mark.parametrize(
    ("data", "expected_error"),
    [
        (serialize_array(MATRIX.astype(object)), "pickled objects"),
        (serialize_array(MATRIX.astype(str)), "expected a matrix of numbers"),
        (serialize_array(np.ones((2, 4, 4))), "has 3 nodes"),
        (serialize_array(np.ones((4, 4))), "fits neither"),
        (serialize_array(-MATRIX), "0 to 1: -5 is negative"),
        (serialize_array(MATRIX)[:-1], "ends before its array does"),
        (
            serialize_array(MATRIX).replace(b"(3, 3), }        ", b"(99999, 99999), }"),
            "too many cells",
        ),
    ],
    ids=range(7),
)
def test_invalid_array_raises(tmp_path, data, expected_error):
    with pytest.raises(InputError, match=expected_error):
        load_steps(tmp_path, data)
