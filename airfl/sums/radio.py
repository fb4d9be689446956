"""`Radio`: the settings that all of a run's sums share."""

from dataclasses import dataclass
from typing import Any

from airfl.channel import Channel
from airfl.scaling import Scaling, Whiten
from airfl.schemes import Ideal, Scheme
from airfl.sums.privacy import Privacy


@dataclass(frozen=True)
class Radio:
    """A scheme, a channel and a scaling that go together."""

    scheme: Scheme
    channel: Channel
    scaling: Scaling
    literal: bool
    privacy: Privacy | None = None

    @classmethod
    def checked(cls, scheme: Any, channel: Any, scaling: Any, literal: bool = False) -> "Radio":
        """Refuse parts of the wrong type, or that contradict each other. `scaling` may be None."""
        scaling = Whiten() if scaling is None else scaling
        for name, value, kind, example in (
            ("scheme", scheme, Scheme, "airfl.Digital()"),
            ("channel", channel, Channel, "airfl.Channel(snr_db=10)"),
            ("scaling", scaling, Scaling, "airfl.Whiten()"),
        ):
            if not isinstance(value, kind):
                raise TypeError(f"{name} must be a {name}, such as {example} (got {value!r})")
        if channel.unbiased and (scheme.channel_access == "turns" or scheme.own_scaling):
            cause = (
                "every client has its turn"
                if scheme.channel_access == "turns"
                else "votes have no size"
            )
            raise ValueError(
                f"the channel's unbiased=True has no effect under {type(scheme).__name__}: {cause}"
            )
        return cls(scheme, channel, scaling, literal)

    @property
    def is_ideal(self) -> bool:
        """Whether sums are exact, and cost nothing."""
        return isinstance(self.scheme, Ideal)
