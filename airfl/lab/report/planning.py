"""Each scheme's error, airtime and best settings on one link, without training."""

import math
from collections.abc import Mapping
from statistics import median
from typing import Any, NamedTuple

import torch
from rich.table import Table
from rich.text import Text

import airfl
from airfl import _checks, theory
from airfl.lab.report.tables import number
from airfl.lab.report.terminal import text_table
from airfl.lab.settings import catalog

_DRAWS, _SIMULATED_ENTRIES = 5, 2**19
_TIE_DB = 0.3


class _Outlook(NamedTuple):
    error_db: float
    airtime_s: float
    plan: object
    simulated: bool


def plan_table(
    clients: int,
    snr_db: float,
    slots: int,
    values: int,
    symbol_rate: float,
    gaussian: bool,
    options: Mapping[str, Any] | None = None,
    cell: Mapping[str, Any] | None = None,
) -> Table:
    """Return one row a scheme, from `airfl.theory` or else a short simulation, and an advice."""
    slots, clients = (
        _checks.whole("slots", slots, 1, _checks.MAX_BITS),
        _checks.client_count(clients),
    )
    rate = {} if symbol_rate == airfl.Channel.symbol_rate else {"symbol_rate": symbol_rate}
    channel = catalog.build_channel(rate | dict(options or {}), _checks.snr("snr", snr_db), cell)
    digital, best_bits = (
        airfl.Digital(slots=slots),
        theory.best_bits(slots, clients, channel.snr_db),
    )
    rivals: dict[str, airfl.Scheme] = {
        "analog": airfl.Analog(slots),
        "digital": digital,
        f"digital, B* = {best_bits}": airfl.Digital(bits=best_bits, slots=slots),
        "hybrid": airfl.Hybrid(slots),
        "adaptive": airfl.Adaptive(slots),
        "coded": airfl.Coded(slots),
    }
    others: dict[str, airfl.Scheme] = {
        "orthogonal": airfl.Orthogonal(digital.bits),
        "sign": airfl.SignVote(),
    }
    if channel.power_control == "none":
        others |= {"energy": airfl.EnergySum(), "fsk": airfl.FSKVote()}
    outlooks = {
        name: _outlook(scheme, channel, clients, _checks.whole("values", values, 0), gaussian)
        for name, scheme in (rivals | others).items()
        if not channel.ofdm or name in rivals or scheme.slots <= channel.ofdm.pilot_interval
    }
    rows = [
        [
            name,
            number(own.error_db, ".1f") + "*" * own.simulated,
            number(own.airtime_s, ".3f"),
            _describe(own.plan),
        ]
        for name, own in outlooks.items()
    ]
    table = text_table(["Scheme", "NMSE (dB)", "Airtime (s)", "Settings"], rows, left=(0, 3))
    kind = "normal" if gaussian else "uniform"
    table.title = Text(
        f"{clients} independent clients, {values:,} {kind} values, {channel.snr_db:.4g} dB"
    )

    least = min(outlooks[name].error_db for name in rivals)
    best = next(name for name in rivals if outlooks[name].error_db <= least + _TIE_DB)
    notes = [f"Recommended: {best}, the simplest with about the least error on {slots} slots."]
    if channel.power_control == "none" and channel.antennas == 1:
        notes = ["Recommended: energy. Without channel knowledge, amplitudes do not add up."]
    elif least > -3:
        notes = ["Recommended: analog. The others can lower so large an error only by shrinking."]
    if any(own.simulated for own in outlooks.values()):
        notes.append(f"*: no reliable closed form, so the median of {_DRAWS} short simulations.")
    elif not gaussian:
        regime = theory.digital_regime(digital.bits, slots, clients)
        span = "from {:.2f} to {:.2f} dB".format(*regime) if regime else "in no range of SNR"
        notes.append(f"Digital with {digital.bits} bits beats analog {span}.")
    table.caption = Text("\n".join(notes))
    return table


def _outlook(
    scheme: airfl.Scheme, channel: airfl.Channel, clients: int, values: int, gaussian: bool
) -> _Outlook:
    snr_db = channel.snr_db
    if channel.is_plain:
        try:
            error = theory.nmse(scheme, clients, snr_db, gaussian=gaussian)
            airtime = theory.latency(scheme, values, clients, snr_db, channel.symbol_rate)
            return _Outlook(
                _decibels(error), airtime, scheme.plan(clients, snr_db, gaussian), False
            )
        except NotImplementedError:
            pass
    size, generator = max(2048, _SIMULATED_ENTRIES // clients), torch.Generator().manual_seed(0)
    x = torch.empty(clients, size, device="cpu")
    x = x.normal_(generator=generator) if gaussian else x.uniform_(-1, 1, generator=generator)
    scaling, exact = None if gaussian else airfl.FixedRange(-1, 1), x.double().sum(dim=0)
    results = [airfl.aggregate(x, scheme, channel, None, scaling, seed) for seed in range(_DRAWS)]
    error = median(float((r.value - exact).square().sum() / exact.square().sum()) for r in results)
    airtime = median(result.airtime_s for result in results) * values / size
    return _Outlook(_decibels(error), airtime, results[0].plan or scheme, True)


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio else -math.inf


def _describe(plan: object) -> str:
    if isinstance(plan, airfl.Digital):
        return f"slices {list(plan.slices)}" + (f", clip {plan.clip:g}" if plan.clip else "")
    if isinstance(plan, airfl.Orthogonal):
        return f"{plan.bits} bits, TDMA at capacity"
    if isinstance(plan, airfl.Analog):
        return f"{plan.slots} repetitions"
    if isinstance(plan, airfl.SignVote | airfl.FSKVote):
        return f"{plan.slots} slot(s), step = mean |x|"
    return f"{plan.slots} slots" if isinstance(plan, airfl.EnergySum) else str(plan)
