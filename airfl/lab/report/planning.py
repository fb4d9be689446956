"""Each scheme's predicted error, airtime and best settings on one link, without training."""

import math

from rich.table import Table
from rich.text import Text

import airfl
from airfl import _checks, theory
from airfl.lab.report.tables import number
from airfl.lab.report.terminal import text_table


def plan_table(
    clients: int, snr_db: float, slots: int, values: int, symbol_rate: float, gaussian: bool
) -> Table:
    """Return one row a scheme, from `airfl.theory`."""
    slots = _checks.whole("slots", slots, 1, _checks.MAX_BITS)
    digital = airfl.Digital(slots=slots)
    best_bits = theory.best_bits(slots, clients, _checks.snr("snr", snr_db))
    schemes = {
        "analog": airfl.Analog(slots),
        "digital": digital,
        f"digital, B* = {best_bits}": airfl.Digital(bits=best_bits, slots=slots),
        "adaptive": airfl.Adaptive(slots),
        "hybrid": airfl.Hybrid(slots),
        "orthogonal": airfl.Orthogonal(digital.bits),
        "sign": airfl.SignVote(),
    }
    rows, unknown = [], False
    for name, scheme in schemes.items():
        try:
            error = theory.nmse(scheme, clients, snr_db, gaussian=gaussian)
        except NotImplementedError:
            error, unknown = math.nan, True
        rows.append(
            [
                name,
                number(10 * math.log10(error) if error else -math.inf, ".1f"),
                number(theory.latency(scheme, values, clients, snr_db, symbol_rate), ".3f"),
                _describe(scheme.plan(clients, snr_db, gaussian)),
            ]
        )
    table = text_table(["Scheme", "NMSE (dB)", "Airtime (s)", "Settings"], rows, left=(0, 3))
    kind = "normal" if gaussian else "uniform"
    table.title = Text(f"{clients} independent clients, {values:,} {kind} values, {snr_db:g} dB")
    if unknown:
        table.caption = Text("—: no reliable closed form at so low an SNR; simulate it.")
    elif not gaussian:
        regime = theory.digital_regime(digital.bits, slots, clients)
        span = "from {:.2f} to {:.2f} dB".format(*regime) if regime else "in no range of SNR"
        table.caption = Text(f"Digital with {digital.bits} bits beats analog {span}.")
    return table


def _describe(plan: object) -> str:
    if isinstance(plan, airfl.Digital):
        return f"slices {list(plan.slices)}" + (f", clip {plan.clip:g}" if plan.clip else "")
    if isinstance(plan, airfl.Orthogonal):
        return f"{plan.bits} bits, TDMA at capacity"
    if isinstance(plan, airfl.Analog):
        return f"{plan.slots} repetitions"
    return "1 slot, step = mean |x|" if isinstance(plan, airfl.SignVote) else str(plan)
