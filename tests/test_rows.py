"""Room for large matrices: what it holds beforehand never reaches a result."""

import math

import pytest
import torch

import airfl
from airfl import _rows


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(0, 5), (3, 5), (3, 2**21 + 1)])
def test_room_has_its_shape_and_zeros_are_zeros_in_memory_that_was_used(shape, dtype):
    for make in (_rows.empty, _rows.zeros):
        room = make(shape, dtype, torch.device("cpu"))
        assert (room.shape, room.dtype, room.is_contiguous()) == (shape, dtype, True)
        assert make is _rows.empty or not room.any()
        room.fill_(1)
        del room


@pytest.mark.parametrize("size", [1, 15, 33, 2**17 + 19])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scaling": airfl.RMS()},
        {"compression": airfl.TopK(0.1)},
        {"privacy": airfl.Privacy(clip=1.0, noise_multiplier=1.0)},
    ],
    ids=str,
)
def test_results_do_not_depend_on_what_fresh_memory_holds(monkeypatch, size, options):
    x = list(torch.randn(3, size, generator=torch.Generator().manual_seed(0)))

    def value_with(filling):
        monkeypatch.setattr(torch, "empty", lambda *a, **k: torch.zeros(*a, **k).fill_(filling))
        return airfl.Aggregator(airfl.Analog(), airfl.Channel(10), **options)(x).value

    assert torch.equal(value_with(0), value_with(math.nan))


@pytest.mark.parametrize(
    ("values", "finite"),
    [([], True), ([3e38, 3e38], True), ([1, math.nan], False), ([math.inf, -math.inf], False)],
)
def test_finite_values_are_finite_even_if_their_sum_is_not(values, finite):
    assert _rows.is_finite(torch.tensor(values)) == finite
