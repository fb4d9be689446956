"""Federated learning over the air: digital and analog AirComp in PyTorch."""

from typing import TYPE_CHECKING

from airfl import _lazy

__version__ = "0.2.1"

_HOMES = {
    "aggregation": "aggregate",
    "aggregator": "Aggregator",
    "channel": "OFDM Cell Channel Link Policy",
    "compression": "Compression ErrorFeedback LowRank RandomK TopK",
    "functions": "compute",
    "result": "Result",
    "scaling": "FixedRange MinMax Whiten",
    "schemes": "Adaptive Analog Coded Digital EnergySum FSKVote Hybrid Ideal Orthogonal Scheme"
    " SignVote",
}
__all__ = [
    "OFDM",
    "Adaptive",
    "Aggregator",
    "Analog",
    "Cell",
    "Channel",
    "Coded",
    "Compression",
    "Digital",
    "EnergySum",
    "ErrorFeedback",
    "FSKVote",
    "FixedRange",
    "Hybrid",
    "Ideal",
    "Link",
    "LowRank",
    "MinMax",
    "Orthogonal",
    "Policy",
    "RandomK",
    "Result",
    "Scheme",
    "SignVote",
    "TopK",
    "Whiten",
    "aggregate",
    "compute",
    "phy",
    "theory",
]

if TYPE_CHECKING:
    from airfl import phy, theory
    from airfl.aggregation import aggregate
    from airfl.aggregator import Aggregator
    from airfl.channel import OFDM, Cell, Channel, Link, Policy
    from airfl.compression import Compression, ErrorFeedback, LowRank, RandomK, TopK
    from airfl.functions import compute
    from airfl.result import Result
    from airfl.scaling import FixedRange, MinMax, Whiten
    from airfl.schemes import (
        Adaptive,
        Analog,
        Coded,
        Digital,
        EnergySum,
        FSKVote,
        Hybrid,
        Ideal,
        Orthogonal,
        Scheme,
        SignVote,
    )
else:
    __getattr__ = _lazy.exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
