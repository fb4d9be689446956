"""The arrays that clients start from, as pieces of one vector of real values."""

import numpy as np
import pytest
import torch

from airfl.flower.flattening import Flattener
from airfl.flower.stacked_cohort import all_equal

CPU = torch.device("cpu")
STARTS = {
    "float32": (np.array([[1, 2], [3, 4]], "f4"), [1, 2, 3, 4]),
    "float16": (np.array([1, 2], "f2"), [1, 2]),
    "whole": (np.array([1, 2], "i8"), [1, 2]),
    "big-endian": (np.array([1, 2], ">f4"), [1, 2]),
    "by columns": (np.array([[1, 2], [3, 4]], "f4", order="F"), [1, 2, 3, 4]),
    "a corner": (np.array([[1, 2], [3, 4]], "f4")[:, :1], [1, 3]),
    "one number": (np.array(5, "f4"), [5]),
    "complex": (np.array([1 + 2j, 3 + 4j], "c8"), [1, 2, 3, 4]),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", STARTS)
def test_a_start_of_any_form_gives_its_values_in_the_vectors_dtype(name, dtype):
    array, values = STARTS[name]
    pieces = Flattener({"w": array}, {"w": np.dtype(dtype)}).start_pieces(CPU)
    np.testing.assert_array_equal(pieces["w"].numpy(), np.array(values, dtype), strict=True)


@pytest.mark.parametrize("first", [1.0, np.nan, np.inf])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_changed_entry_of_one_client_shows(first, dtype):
    start = np.array([first, 2, 3], "f4")
    stack = torch.tensor(start, dtype=dtype).repeat(4, 1)
    assert all_equal(iter(stack.split(2)), start, CPU)
    stack[3, 2] = 4
    assert not all_equal(iter(stack.split(2)), start, CPU)
