"""`aggregate`: scale the clients' values, send them by a scheme, and scale the sum back."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl import _inputs
from airfl.channel import Channel, Link
from airfl.channel.ledger import Ledger
from airfl.channel.link import capacity
from airfl.channel.power import varies
from airfl.channel.schedule import Schedule
from airfl.result import Result
from airfl.scaling import Scaling, Whiten
from airfl.scaling.base import Signal
from airfl.scaling.values import ClientValues
from airfl.schemes import Ideal, Scheme


def aggregate(
    x: Any,
    scheme: Scheme,
    channel: Channel,
    weights: Any = None,
    scaling: Scaling | None = None,
    seed: int | torch.Generator | None = None,
    *,
    literal: bool = False,
) -> Result:
    """Estimate Σ weights[k]·x[k] over the air.

    Parameters
    ----------
    x : (clients, ...) tensor or array, or a list of equal shapes
        Finite values, float16 to float64. They are not changed, and no gradient flows.
    scheme, channel
        For example `Digital(bits=6, slots=6)` and `Channel(snr_db=10)`.
    weights : (clients,), optional
        Non-negative, and not normalized. None gives the sum. A client of weight 0 stays silent.
    scaling : Scaling, optional
        `Whiten()` by default; `FixedRange` is the paper's own mapping.
    seed : int or torch.Generator, optional
        Fixes rotation, fading and noise. None draws fresh ones. Global generators are not used.
    literal : bool
        Build every client's complex symbols even where the fast path could skip them. The two
        agree exactly without noise, and in distribution with it.

    Examples
    --------
    >>> import airfl, torch
    >>> x = torch.tensor([[0.3, -0.9], [0.1, 0.4]])
    >>> channel, scaling = airfl.Channel(snr_db=20), airfl.FixedRange(-1, 1)
    >>> result = airfl.aggregate(x, airfl.Digital(), channel, scaling=scaling, seed=0)
    >>> result.value, result.channel_uses
    (tensor([ 0.4062, -0.5000]), 6)
    """
    scaling = Whiten() if scaling is None else scaling
    _inputs.check_settings(scheme, channel, scaling)
    values, layout = _inputs.read_values(x)
    weights = _inputs.read_weights(weights, values.clients)
    result = aggregate_values(
        values, scheme, channel, weights, scaling, _inputs.read_seed(seed), literal
    )
    value = result.value.to(layout.dtype).view(layout.shape)
    if value.numel() and not all(bound.isfinite() for bound in value.aminmax()):
        raise OverflowError(
            f"the estimate is not finite in {layout.dtype}: use a wider dtype or smaller weights"
        )
    result = replace(result, value=value)
    if layout.numpy:
        tensors = {name: item for name, item in vars(result).items() if isinstance(item, Tensor)}
        arrays: dict[str, Any] = {name: item.numpy() for name, item in tensors.items()}
        return replace(result, **arrays)
    return result


def aggregate_values(
    values: ClientValues,
    scheme: Scheme,
    channel: Channel,
    weights: Tensor,
    scaling: Scaling,
    seed: np.random.SeedSequence,
    literal: bool = False,
) -> Result:
    """Do the work of `aggregate` on checked arguments. The estimate is flat."""
    losses = channel.path_loss_db
    if losses is not None and len(losses) != values.clients:
        raise ValueError(f"path_loss_db must have size {values.clients} (got {len(losses)})")
    senders = torch.nonzero(weights)[:, 0].tolist()
    if isinstance(scheme, Ideal) or not senders or not values.size:
        return _account(values.weighted_sum(weights), Ledger(values.clients), channel, None)
    if len(senders) == values.clients:
        return _over_the_air(values, scheme, channel, weights, scaling, seed, literal)

    if losses is not None:
        channel = replace(channel, path_loss_db=tuple(losses[client] for client in senders))
    result = _over_the_air(
        values.only(senders), scheme, channel, weights[senders], scaling, seed, literal
    )
    padded: dict[str, Any] = {
        name: torch.zeros_like(weights).masked_scatter_(weights > 0, getattr(result, name))
        for name in ("power", "transmit_power", "silent_share")
    }
    return replace(result, **padded)


def _over_the_air(
    values: ClientValues,
    scheme: Scheme,
    channel: Channel,
    weights: Tensor,
    scaling: Scaling,
    seed: np.random.SeedSequence,
    literal: bool,
) -> Result:
    # Separate streams give every scheme the same rotation and fades for one seed.
    rotation_seed, fading_seed, noise_seed, scheme_seed = seed.spawn(4)
    largest = float(weights.max())
    shares = weights / largest
    signal = scheme._scaling(scaling)._signal(values, shares, _generator(rotation_seed, "cpu"))
    link = Link(
        clients=values.clients,
        snr_db=channel.snr_db,
        gaussian=signal.gaussian,
        rms=signal.rms,
        generator=_generator(scheme_seed, values.device),
        unit=signal.unit,
        weight=float(shares.sum()),
        fast=not literal,
        noise=_generator(noise_seed, values.device),
        ledger=Ledger(values.clients),
    )
    link.send_side_information(signal.side_bits)
    schedule = None
    if varies(channel):
        rng = np.random.default_rng(fading_seed)
        schedule = Schedule(channel, scheme.slots, signal.length, shares, rng)

    estimate = torch.zeros(signal.length, dtype=values.dtype, device=values.device)
    start = 0
    for frame in signal.frames:
        out = estimate[start : start + frame.shape[1]]
        if schedule is None:
            out.copy_(_receive(scheme, frame, link, signal))
        else:
            for columns, faded in schedule.links(link, start, frame):
                if faded.clients:
                    # Those who spoke stand in for all, in proportion to their weight.
                    heard = _receive(scheme, frame[:, columns], faded, signal)
                    out[columns] = (heard * (link.weight / faded.weight)).to(out.dtype)
                else:
                    idle = scheme.channel_uses(len(columns), 0, faded.snr_db)
                    faded.charge(idle, torch.zeros(values.clients))
        start += frame.shape[1]
    return _account(signal.restore(estimate).mul_(largest), link.ledger, channel, schedule)


def _receive(scheme: Scheme, frame: Tensor, link: Link, signal: Signal) -> Tensor:
    """Return the speakers' weighted sum, back in the units of x."""
    estimate = scheme.transmit(frame, link)
    if not isinstance(estimate, Tensor) or estimate.shape != frame.shape[1:]:
        raise ValueError(
            f"{type(scheme).__name__}.transmit must return a tensor of shape ({frame.shape[1]},) "
            f"(got {tuple(estimate.shape) if isinstance(estimate, Tensor) else estimate!r})"
        )
    scaled = estimate * signal.unit
    return scaled.add_(signal.centre * link.weight) if signal.centre else scaled


def _account(value: Tensor, ledger: Ledger, channel: Channel, schedule: Schedule | None) -> Result:
    turns = ledger.turns.clamp(min=1e-300)
    uses = math.ceil(round(ledger.channel_uses, 6))
    snr_db = schedule.snr_db if schedule else channel.snr_db
    return Result(
        value=value,
        channel_uses=uses,
        power=ledger.energy / turns,
        transmit_power=ledger.transmit_energy / turns,
        side_bits=ledger.side_bits,
        airtime_s=uses / channel.symbol_rate,
        side_airtime_s=ledger.side_bits / capacity(snr_db) / channel.symbol_rate,
        snr_db=snr_db,
        silent_share=schedule.silent_share if schedule else torch.zeros_like(turns),
        lost_values=min(schedule.lost_values, len(value)) if schedule else 0,
        plans=dict(ledger.plans.most_common()),
    )


def _generator(seed: np.random.SeedSequence, device: torch.device | str) -> torch.Generator:
    return torch.Generator(device).manual_seed(int(seed.generate_state(1, np.uint64)[0]))
