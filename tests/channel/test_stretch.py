"""A drifting grid's quick sum, against its definition written out symbol by symbol."""

import numpy as np
import pytest
import torch

from airfl.channel.blocks import Blocks
from airfl.channel.stretch import Layout, Stretch


@pytest.mark.parametrize("pairs", [1, 2, 3, 9])
@pytest.mark.parametrize("slots", [[0], [2], [0, 1]])
def test_each_symbol_meets_the_gain_of_its_own_time(pairs, slots):
    rng, clients, nodes, layout = np.random.default_rng(pairs), 4, 3, Layout(3, pairs)
    gain = rng.normal(size=(nodes, clients, 2 * 7)).view(complex)
    course = rng.normal(size=(clients, nodes, 2 * layout.symbols)).view(complex)
    blocks = Blocks(np.ones((clients, 7), bool), np.ones((clients, 7)), np.zeros(7), gain, course)
    which = np.array([6, 0, 3, 4, 1])
    x = rng.normal(size=(clients, len(which) * layout.span))
    x[:, -1] = 0  # the last value is left off

    expected = np.zeros(len(which) * pairs, complex)
    for pair, symbols in enumerate(x.view(complex).T):
        for slot in slots:
            time = (layout.slots - 1 - slot) * pairs + pair % pairs  # the last slot goes first
            gains = (gain[:, :, which[pair // pairs]].T * course[:, :, time]).sum(axis=1)
            expected[pair] += gains @ symbols / len(slots)

    rows = torch.from_numpy(x[:, :-1])
    arriving = Stretch(blocks, which, layout, rows).arriving(rows, slots)
    np.testing.assert_allclose(arriving, expected.view(float)[:-1], atol=1e-12)
