"""AirComp as a Flower strategy, for the Message API and the legacy API."""

from airfl.flower.grid import InProcessGrid
from airfl.flower.legacy import LegacyOverTheAir
from airfl.flower.median import GeometricMedian
from airfl.flower.strategy import OverTheAir

__all__ = ["GeometricMedian", "InProcessGrid", "LegacyOverTheAir", "OverTheAir"]
