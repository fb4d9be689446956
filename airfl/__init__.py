"""Federated learning over the air: digital and analog AirComp in PyTorch."""

from typing import TYPE_CHECKING

from airfl import _lazy

__version__ = "0.2.0"

_HOMES = {
    "aggregation": "aggregate",
    "channel": "Channel Link",
    "result": "Result",
    "scaling": "FixedRange MinMax Whiten",
    "schemes": "Adaptive Analog Digital Hybrid Ideal Orthogonal Scheme SignVote",
}
__all__ = [
    "Adaptive",
    "Analog",
    "Channel",
    "Digital",
    "FixedRange",
    "Hybrid",
    "Ideal",
    "Link",
    "MinMax",
    "Orthogonal",
    "Result",
    "Scheme",
    "SignVote",
    "Whiten",
    "aggregate",
    "phy",
    "theory",
]

if TYPE_CHECKING:
    from airfl import phy, theory
    from airfl.aggregation import aggregate
    from airfl.channel import Channel, Link
    from airfl.result import Result
    from airfl.scaling import FixedRange, MinMax, Whiten
    from airfl.schemes import Adaptive, Analog, Digital, Hybrid, Ideal, Orthogonal, Scheme, SignVote
else:
    __getattr__ = _lazy.exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
