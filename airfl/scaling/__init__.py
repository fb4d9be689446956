"""Scalings take real values to the range that a scheme needs, and back."""

from airfl.scaling.base import Scaling
from airfl.scaling.ranges import RMS, FixedRange, MinMax
from airfl.scaling.whiten import Whiten

__all__ = ["RMS", "FixedRange", "MinMax", "Scaling", "Whiten"]
