"""`airfl.aggregate` beside Flower's FedAvg average and the same chain built from Sionna blocks.

Needs the `benchmark` extra. Ten clients, 2^20 values, six one-bit slices, 10 dB.
"""

from collections.abc import Callable
from functools import partial

import torch
from flwr.app import ArrayRecord, MetricRecord, RecordDict
from flwr.serverapp.strategy.strategy_utils import aggregate_arrayrecords
from measure import Targets, extra_bytes, median_seconds

import airfl

SCALINGS = {"FixedRange": airfl.FixedRange(-1, 1), "Whiten": airfl.Whiten()}
SNR_DB = 10


def uniform(clients: int, values: int) -> torch.Tensor:
    return torch.empty(clients, values).uniform_(-1, 1, generator=torch.Generator().manual_seed(0))


def digital(
    x: torch.Tensor, scaling: str, snr_db: float = SNR_DB, literal: bool = False
) -> torch.Tensor:
    channel = airfl.Channel(snr_db)
    return airfl.aggregate(
        x, airfl.Digital(), channel, scaling=SCALINGS[scaling], seed=0, literal=literal
    ).value


def sionna_chain() -> Callable[[torch.Tensor], torch.Tensor]:
    """Sionna maps the bits and adds the noise; it has no block for the other steps."""
    from sionna.phy.channel import AWGN
    from sionna.phy.mapping import Mapper

    mapper, awgn, slices = Mapper("qam", 2), AWGN(), (1,) * 6

    def chain(x: torch.Tensor) -> torch.Tensor:
        bits = airfl.phy.slice_bits(airfl.phy.quantize(x, 6, dtype=torch.uint8), slices)
        # Sionna sends bit 0 on the positive side, and airfl on the negative.
        received = awgn(-mapper(bits.float()).sum(dim=0), 10 ** (-SNR_DB / 10))
        sums = airfl.phy.detect(received, slices, len(x), SNR_DB)
        return airfl.phy.dequantize(airfl.phy.assemble(sums, slices), 6, clients=len(x))

    return chain


def prepare(clients: int, values: int, scaling: str) -> Callable[[], object]:
    digital(uniform(clients, 4096), scaling)  # loads the kernels, which are not working memory
    return partial(digital, uniform(clients, values), scaling)


def against_others(targets: Targets) -> None:
    x, sionna = uniform(10, 2**20), sionna_chain()
    replies = [
        RecordDict({"arrays": ArrayRecord([row.numpy()]), "metrics": MetricRecord({"n": 1})})
        for row in x
    ]
    jobs: dict[str, Callable[[], object]] = {
        "FedAvg": partial(aggregate_arrayrecords, replies, "n"),
        "FixedRange": partial(digital, x, "FixedRange"),
        "Whiten": partial(digital, x, "Whiten"),
        "FixedRange at 0 dB": partial(digital, x, "FixedRange", 0),
        "FixedRange, literal": partial(digital, x, "FixedRange", literal=True),
        "Sionna": partial(sionna, x),
    }
    seconds = median_seconds(jobs, repeats=11)
    for name, taken in seconds.items():
        print(f"{name:<22}{1e3 * taken:8.1f} ms{taken / seconds['FedAvg']:7.1f} x FedAvg")
    for name, estimate in (("airfl", digital(x, "FixedRange")), ("Sionna", sionna(x))):
        error = (estimate - x.sum(0)).square().mean() / x.sum(0).square().mean()
        print(f"NMSE through {name}: {10 * error.log10():.2f} dB")
    targets.at_most("FixedRange / FedAvg", seconds["FixedRange"] / seconds["FedAvg"], 3)
    targets.at_most("Whiten / FedAvg", seconds["Whiten"] / seconds["FedAvg"], 8)
    targets.at_least("Sionna / FixedRange", seconds["Sionna"] / seconds["FixedRange"], 20)


def growth(targets: Targets) -> None:
    base, *larger = sizes = [(10, 2**20), (100, 2**20), (10, 11_000_000)]
    for scaling in SCALINGS:
        seconds = median_seconds({str(size): prepare(*size, scaling) for size in sizes}, repeats=5)
        cost = {size: seconds[str(size)] / (size[0] * size[1]) for size in sizes}
        for size in larger:
            what = f"{scaling} {size}: time an entry / that of the base"
            targets.at_most(what, cost[size] / cost[base], 1.5)
        for size in sizes:
            share = extra_bytes(prepare, *size, scaling) / (4 * size[0] * size[1])
            targets.at_most(f"{scaling} {size}: working memory / input", share, 1)


if __name__ == "__main__":
    checked = Targets()
    against_others(checked)
    growth(checked)
    checked.finish()
