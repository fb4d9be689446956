"""Ways of sending fewer values than an update has, one a file."""

from airfl.compression.base import Compression
from airfl.compression.error_feedback import ErrorFeedback
from airfl.compression.low_rank import LowRank
from airfl.compression.random_k import RandomK
from airfl.compression.top_k import TopK

__all__ = ["Compression", "ErrorFeedback", "LowRank", "RandomK", "TopK"]
