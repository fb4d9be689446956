"""The physical layer as tensor functions, one a step. Each runs on its input's device.

>>> import torch
>>> from airfl import phy
>>> x, slices = torch.tensor([[0.3, -0.9, 0.6], [0.1, 0.4, 0.6]]), (2, 1)
>>> symbols = phy.modulate(phy.slice_bits(phy.quantize(x, 3), slices), slices)
>>> received = phy.superpose(symbols, 30, torch.Generator().manual_seed(0))
>>> sums = phy.detect(received, slices, clients=2, snr_db=30, values=3)
>>> phy.dequantize(phy.assemble(sums, slices), 3, clients=2)
tensor([ 0.5000, -0.5000,  1.2500])
"""

from airfl.phy.detection import detect
from airfl.phy.modulation import demodulate, modulate, pack, unpack
from airfl.phy.quantization import dequantize, quantize
from airfl.phy.slicing import assemble, slice_bits
from airfl.phy.superposition import superpose

__all__ = [
    "assemble",
    "demodulate",
    "dequantize",
    "detect",
    "modulate",
    "pack",
    "quantize",
    "slice_bits",
    "superpose",
    "unpack",
]
