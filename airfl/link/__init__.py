"""How a frame of values crosses the channel, and what that costs."""

from airfl.link.link import Link

__all__ = ["Link"]
