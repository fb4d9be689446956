"""`Aggregator`: one round after another, with what has to be remembered between them."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl import _checks
from airfl._rows import zeros
from airfl.channel import Channel
from airfl.compression.base import Compression, Round, Shapes
from airfl.scaling import Scaling
from airfl.scaling.values import ClientValues
from airfl.schemes import Scheme
from airfl.sums import inputs
from airfl.sums.result import Result
from airfl.sums.transmission import Radio, Transmission, generator_from

MAX_MEMORY = 2**31  # values in all clients' memories: 8 GiB as float32

_STATE_FORMAT = 1


class Aggregator:
    """Estimate Σ weights[k]·x[k] once a round, with fresh fades and noise in each.

    Parameters
    ----------
    scheme, channel, scaling
        As for `airfl.aggregate`.
    compression : Compression, optional
        Such as `RandomK(keep=0.1)`. With error feedback, each client that has taken part has a
        memory as large as one update.
    seed : int
        With the round's number, fixes all randomness.

    Attributes
    ----------
    rounds : int
        How many rounds are done.

    Examples
    --------
    >>> import airfl, torch
    >>> air = airfl.Aggregator(airfl.Analog(1), airfl.Channel(10), airfl.RandomK(keep=0.1))
    >>> air(torch.ones(4, 1000)).channel_uses, air.rounds
    (50, 1)
    """

    def __init__(
        self,
        scheme: Scheme,
        channel: Channel,
        compression: Compression | None = None,
        scaling: Scaling | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(compression, Compression | None):
            raise TypeError(
                f"compression must be a compression, such as airfl.RandomK() (got {compression!r})"
            )
        self.radio, self.compression = Radio.checked(scheme, channel, scaling), compression
        self._seed = _checks.whole("seed", seed, 0, _checks.MAX_SEED)
        self.rounds = self._blocks = 0
        self._memories: dict[Hashable, dict[str, Tensor]] = {}
        self._shared: dict[str, Tensor] = {}

    def __call__(
        self,
        x: Any,
        weights: Any = None,
        clients: Sequence[Hashable] | None = None,
        *,
        shapes: Sequence[Sequence[int]] | None = None,
    ) -> Result:
        """Run one round. `x` and `weights` are as for `airfl.aggregate`.

        `clients` are ids, by default 0, 1, …; memory, path loss and given gains follow them.
        `shapes` are those of the arrays that lie end to end in a flat update, for `LowRank`.
        A call that raises changes nothing.
        """
        values, layout = inputs.read_values(x)
        weights = inputs.read_weights(weights, values.clients)
        named = {str(i): tuple(map(int, shape)) for i, shape in enumerate(shapes or [layout.shape])}
        if sum(map(math.prod, named.values())) != values.size:
            raise ValueError(
                f"shapes must hold the {values.size} values of an update (got {shapes})"
            )
        for memory in self._memories.values():
            if [own.numel() for own in memory.values()] != list(map(math.prod, named.values())):
                raise ValueError("x must have the size and shapes that the clients' memories have")
        ids = None if clients is None else inputs.read_ids(clients, values.clients)
        before = vars(self).copy()
        try:
            return layout.of(self._round(values, weights, ids, named))
        except BaseException:
            vars(self).update(before)
            raise

    def memory(self, client: Hashable) -> Tensor:
        """Return what a client has yet to send, flat and unweighted."""
        if client not in self._memories:
            raise KeyError(f"client {client!r} has no memory: it has not sent with error feedback")
        return torch.cat(list(self._memories[client].values()))

    @property
    def memory_bytes(self) -> int:
        """The size of all clients' memories."""
        return sum(own.nbytes for memory in self._memories.values() for own in memory.values())

    def state_dict(self) -> dict[str, Any]:
        """Return all that a new `Aggregator` of the same settings needs to go on bit for bit."""
        return {
            "format": _STATE_FORMAT,
            "compression": repr(self.compression).partition(" object at")[0],
            "seed": self._seed,
            "rounds": self.rounds,
            "blocks": self._blocks,
            "memories": {client: dict(own) for client, own in self._memories.items()},
            "shared": dict(self._shared),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict`."""
        for key, own in list(self.state_dict().items())[:2]:
            if state.get(key) != own:
                raise ValueError(f"the state's {key} must be {own} (got {state.get(key)})")
        self._seed, self.rounds, self._blocks = state["seed"], state["rounds"], state["blocks"]
        self._memories, self._shared = dict(state["memories"]), dict(state["shared"])

    def _round(
        self,
        values: ClientValues,
        weights: Tensor,
        clients: Sequence[Hashable] | None,
        shapes: Shapes,
        stream: int = 0,
    ) -> Result:
        """Run a round on checked arguments. State is replaced, never changed in place."""
        key = (self.rounds + 1, *[2**32 - stream] * bool(stream))
        seed = np.random.SeedSequence(self._seed, spawn_key=key)
        transmission = Transmission(self.radio, weights, seed, clients, self._blocks)
        if self.compression is None or not transmission.senders or not values.size:
            total = transmission.sum(values)
        else:
            ids = [k if clients is None else clients[k] for k in transmission.senders]
            generator = generator_from(
                np.random.SeedSequence(self._seed, spawn_key=(*key, 2**31)), "cpu"
            )
            uplink = Round(
                transmission,
                shapes,
                generator,
                {k: v.clone() for k, v in self._shared.items()},
                self.compression.error_feedback,
            )
            total = self._compressed(values.only(transmission.senders), ids, uplink)
        result = transmission.result(total)
        self.rounds, self._blocks = self.rounds + 1, self._blocks + transmission.ledger.blocks
        return result

    def _compressed(self, values: ClientValues, ids: list[Hashable], uplink: Round) -> Tensor:
        assert self.compression is not None
        remembers, everyone = self.compression.error_feedback, len({*self._memories, *ids})
        if remembers and everyone * values.size > MAX_MEMORY:
            raise ValueError(
                f"memories of {values.size:,} values for {everyone:,} clients are over the limit "
                f"of {MAX_MEMORY:,} values: use RandomK without error feedback, or fewer clients"
            )
        updates = zeros((len(ids), values.size), values.dtype, values.device)
        for place, (client, row) in enumerate(zip(ids, updates, strict=True)):
            values.copy_row(place, row)
            for name, piece in uplink.arrays(row).items():
                own = self._memories.get(client, {}).get(name)
                if own is not None and own.numel() == piece.numel():
                    piece += own.view_as(piece).to(piece)
        total = self.compression.transmit(updates, uplink)
        if not isinstance(total, Tensor) or total.shape != (values.size,):
            name = type(self.compression).__name__
            raise ValueError(f"{name}.transmit must return a tensor of shape ({values.size},)")
        self._shared = uplink.shared
        if remembers:
            self._memories = dict(self._memories)
            for client, row in zip(ids, updates, strict=True):
                # A view would keep the rows of others alive after they have been replaced.
                pieces = uplink.arrays(row if len(ids) == everyone else row.clone())
                fresh = {name: piece.flatten() for name, piece in pieces.items()}
                waiting = self._memories.get(client, {}).items()
                self._memories[client] = {
                    n: t.clone() for n, t in waiting if n not in fresh
                } | fresh
        return total
