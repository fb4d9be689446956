"""Federated learning over the air: digital and analog AirComp in PyTorch."""

from airfl import phy, theory
from airfl.aggregation import aggregate
from airfl.channel import Channel, Link
from airfl.result import Result
from airfl.scaling import FixedRange, MinMax, Whiten
from airfl.schemes import Adaptive, Analog, Digital, Hybrid, Ideal, Orthogonal, Scheme, SignVote

__version__ = "0.2.0"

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
