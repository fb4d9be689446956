"""The radio: propagation, then a policy, then impairments, and a scheme's link to it all."""

from airfl.channel.cell import Cell
from airfl.channel.link import Link
from airfl.channel.ofdm import OFDM
from airfl.channel.policies import Policy
from airfl.channel.settings import Channel

__all__ = ["OFDM", "Cell", "Channel", "Link", "Policy"]
