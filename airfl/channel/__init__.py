"""What the world does to a symbol: propagation, then a policy, then impairments."""

from airfl import _lazy
from airfl.channel.cell import Cell
from airfl.channel.custom import Propagation, Scene
from airfl.channel.ofdm import OFDM
from airfl.channel.policies import Decision, Policy
from airfl.channel.settings import Channel
from airfl.channel.surface import Surface
from airfl.channel.view import View

__all__ = [
    "OFDM",
    "Cell",
    "Channel",
    "Decision",
    "Policy",
    "Propagation",
    "Scene",
    "Surface",
    "View",
]

__getattr__ = _lazy.exports(__name__, {"link": "Link"})  # where it was released
