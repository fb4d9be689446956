"""The radio: noise, fading and power control."""

from airfl.channel.link import Link
from airfl.channel.settings import Channel

__all__ = ["Channel", "Link"]
