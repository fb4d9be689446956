"""A systematic repeat-accumulate LDPC code. It is linear, so a sum of codewords is one, mod 2."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from airfl import _checks

_BANDS = 4  # checks that each information bit is in
_MOST_ITERATIONS = 60
_SURE = 8.0  # half a log-likelihood ratio, short of where float32's tanh reaches 1


class Code(NamedTuple):
    """Check c adds its information bits and parity bits c − 1 and c.

    The checks lie in bands, and each band has every information bit once. `members`, of shape
    (bands, bits in a check, checks in a band), lists them; an index past `bits` is a known zero.
    """

    bits: int
    parity_bits: int
    members: Tensor
    onward: Tensor  # for each band, where its bits lie in the band before


@lru_cache(maxsize=8)
def make_code(bits: int, parity_bits: int, seed: int = 0) -> Code:
    """Return the code that follows from `seed`."""
    checks = _checks.whole("parity_bits", parity_bits, _BANDS) // _BANDS
    size = checks * math.ceil(_checks.whole("bits", bits) / checks)
    rng = np.random.default_rng(seed)
    members = np.stack([rng.permutation(size) for _ in range(_BANDS)])
    places = np.empty_like(members)
    np.put_along_axis(places, members, np.arange(size), axis=1)
    onward = np.take_along_axis(np.roll(places, 1, axis=0), members, axis=1)
    shaped = torch.from_numpy(members).view(_BANDS, -1, checks)
    return Code(bits, parity_bits, shaped, torch.from_numpy(onward).int())


def encode(bits: Tensor, code: Code) -> Tensor:
    """Return the parity, uint8 (words, parity_bits), of zeros and ones (words, bits)."""
    words, members = len(bits), code.members.to(bits.device)
    # Eight words share a 64-bit integer, a byte each. Addition mod 2 is then one XOR for all.
    lanes = bits.new_zeros(members[0].numel(), -(-words // 8) * 8, dtype=torch.uint8)
    lanes[: code.bits, :words] = bits.T
    packed, sums = lanes.view(torch.int64), None
    for row in members.unbind(1):
        own = packed.index_select(0, row.flatten())
        sums = own if sums is None else sums.bitwise_xor_(own)
    assert sums is not None
    parity = sums.view(torch.uint8)[:, :words].T.cumsum(dim=1, dtype=torch.uint8).bitwise_and_(1)
    return torch.nn.functional.pad(parity, (0, code.parity_bits - parity.shape[1]))


def decode(ratios: Tensor, parity_ratios: Tensor, code: Code) -> tuple[Tensor, Tensor] | None:
    """Return the information bits and the parity, as uint8, or None if no codeword is found.

    The ratios are ln P(0)/P(1), (bits,) and (parity_bits,). This is sum-product decoding, one band
    after another, on halves of the ratios.
    """
    members, onward = code.members.to(ratios.device), code.onward.to(ratios.device)
    _, rows, checks = members.shape
    known = torch.nn.functional.pad(ratios.float() / 2, (0, rows * checks - code.bits), value=1e3)
    beliefs = known[members[-1]]
    # Place c + 1 of the chain is parity bit c. Place 0 is the accumulator's first state, zero.
    chain = torch.nn.functional.pad(parity_ratios.float()[: _BANDS * checks] / 2, (1, 0), value=1e3)
    messages, incoming = (
        beliefs.new_zeros(_BANDS, rows + 2, checks),
        beliefs.new_empty(rows + 2, checks),
    )
    for _ in range(_MOST_ITERATIONS):
        settled = True
        for band, own in enumerate(messages):
            earlier, later = (chain[band * checks + shift :][:checks] for shift in (0, 1))
            torch.index_select(beliefs.flatten(), 0, onward[band], out=incoming[:rows].view(-1))
            incoming[rows], incoming[rows + 1] = earlier, later
            leanings = incoming.sub_(own).tanh().add_(1e-20)
            others = (leanings.prod(dim=0) / leanings).clamp_(-math.tanh(_SURE), math.tanh(_SURE))
            earlier -= own[rows]
            later -= own[rows + 1]
            torch.log((1 + others).div_(1 - others), out=own).mul_(0.5)
            earlier += own[rows]
            later += own[rows + 1]
            beliefs = incoming[:rows] + own[:rows]
            settled = settled and bool((incoming + own).sign_().prod(dim=0).min() > 0)
        if settled:
            word = (
                torch.empty_like(known).index_copy_(0, members[-1].flatten(), beliefs.flatten()) < 0
            )
            parity = word[members].sum(dim=1).flatten().cumsum(dim=0) % 2
            if torch.equal(parity.bool(), chain[1:] < 0):
                unused = code.parity_bits - len(parity)
                return word[: code.bits].byte(), torch.nn.functional.pad(parity, (0, unused)).byte()
    return None


def parity_ratios(samples: Tensor, sigma: float, top: int) -> Tensor:
    """Return ln P(even)/P(odd) for noisy integers from 0 to `top`, by the nearest of each."""
    even, odd = (nearest_with(samples, bit, top).sub_(samples).square_() for bit in (0, 1))
    return odd.sub_(even).div_(2 * max(sigma, 1e-3) ** 2).clamp_(-100, 100)


def nearest_with(samples: Tensor, lowest_bits: Tensor | int, top: int) -> Tensor:
    """Return the nearest integers from 0 to `top` that have the given lowest bits."""
    halves = (samples - lowest_bits).mul_(0.5).round_().clamp_(min=0)
    nearest = halves.clamp_(max=top // 2).mul_(2).add_(lowest_bits)
    return nearest.sub_((nearest - top).clamp_(min=0), alpha=2)
