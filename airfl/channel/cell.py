"""`Cell`: a channel in metres and watts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airfl import _checks
from airfl.channel.custom import Propagation
from airfl.channel.policies import Policy
from airfl.channel.settings import Channel

_THERMAL_DBM_PER_HZ = -174.0
_LIGHT_M_PER_NS = 0.299792458
_CLIENT_HEIGHT_M = 1.5  # outdoors


class _Scenario(NamedTuple):
    """From 3GPP TR 38.901. A loss is a + b·log d + c·log f, with d in metres and f in GHz."""

    los: tuple[float, float, float]
    nlos: tuple[float, float, float]
    shadowing_db: tuple[float, float]
    mast_m: float | None  # sets the breakpoint, past which line of sight falls by 40·log d
    nearest_m: float
    above_m: float  # the antenna over a client


_SCENARIOS = {
    "umi": _Scenario((32.4, 21, 20), (22.4, 35.3, 21.3), (4, 7.82), 10, 10, 8.5),
    "uma": _Scenario((28, 22, 20), (13.54, 39.08, 20), (4, 6), 25, 10, 23.5),
    "indoor": _Scenario((32.4, 17.3, 20), (17.3, 38.3, 24.9), (3, 8.03), None, 1, 2),
}
PATH_LOSSES = (
    "log-distance",
    *(f"{name}-{sight}" for name in _SCENARIOS for sight in ("los", "nlos")),
)


@dataclass(frozen=True, repr=False, kw_only=True)
class Cell(Channel):
    """A `Channel` whose clients stand around a base station. It takes `Channel`'s other options.

    Unit transmit power is `power_dbm`, and `snr_db` is what that gives at the cell's edge without
    shadowing. A client's place and shadowing follow from `seed` and its index alone.

    Parameters
    ----------
    radius_m : float
        Clients are spread evenly over the disc, no nearer than 10 m outdoors and otherwise 1 m.
        The antenna stands above its centre, as high as the scenario says.
    distances_m : sequence of float, optional
        Each client's own distance to the antenna. The farthest is then the cell's edge.
    path_loss : {"umi-nlos", "umi-los", "uma-nlos", "uma-los", "indoor-nlos", "indoor-los",
        "log-distance"}
    exponent, loss_at_1m_db : float
        Of "log-distance". By default the loss at 1 m is that of free space.
    shadowing_db : float, optional
        Standard deviation. By default 3GPP's for the scenario, and 0 for "log-distance".
    carrier_ghz, power_dbm, noise_figure_db : float
    bandwidth_hz : float, optional
        Also the symbol rate. By default 1 MHz, or that of `ofdm`.
    fading : str or None
        "rayleigh" unless `ofdm` or `gains` is given.
    """

    snr_db: float = field(default=0.0, init=False)
    path_loss_db: tuple[float, ...] | None = field(default=None, init=False)
    power_limit: float = field(default=1.0, init=False)
    symbol_rate: float = field(default=1e6, init=False)
    fading: str | Propagation | None = "rayleigh"
    power_control: str | Policy = "weakest"
    radius_m: float = 100.0
    distances_m: tuple[float, ...] | None = None
    path_loss: str = "umi-nlos"
    exponent: float = 3.0
    loss_at_1m_db: float | None = None
    shadowing_db: float | None = None
    carrier_ghz: float = 3.5
    power_dbm: float = 23.0
    bandwidth_hz: float | None = None
    noise_figure_db: float = 5.0
    seed: int = 0

    def __post_init__(self) -> None:
        _checks.store(
            self,
            radius_m=_checks.number("radius_m", self.radius_m, 1, 1e5),
            path_loss=_checks.choice("path_loss", self.path_loss, PATH_LOSSES),
            exponent=_checks.number("exponent", self.exponent, 1, 8),
            carrier_ghz=_checks.number("carrier_ghz", self.carrier_ghz, 0.1, 100),
            power_dbm=_checks.number("power_dbm", self.power_dbm, -100, 60),
            noise_figure_db=_checks.number("noise_figure_db", self.noise_figure_db, 0, 100),
            seed=_checks.whole("seed", self.seed, 0, _checks.MAX_SEED),
        )
        _checks.store_optional(
            self,
            distances_m=lambda name, value: _checks.one_a_client(name, value, 1, 1e5),
            loss_at_1m_db=lambda name, value: _checks.number(name, value, 0, 200),
            shadowing_db=lambda name, value: _checks.number(name, value, 0, 30),
            bandwidth_hz=_checks.positive,
        )
        for name in ("exponent", "loss_at_1m_db"):
            if self._is_set(name) and self.path_loss != "log-distance":
                raise ValueError(f"{name} has no effect without path_loss='log-distance'")
        if self.fading == "rayleigh" and (self.ofdm or self.gains is not None):
            _checks.store(self, fading=None)
        super().__post_init__()
        band = self.ofdm.bandwidth_hz if self.ofdm else self.bandwidth_hz or 1e6
        if self.bandwidth_hz not in (None, band):
            raise ValueError(f"bandwidth_hz must be that of the subcarriers, {band:g}, or unset")
        _checks.store(self, symbol_rate=band)
        self.__setstate__({})

    def __setstate__(self, state: dict[str, object]) -> None:
        """The SNR is worked out anew, so that a pickle cannot hold one for another edge."""
        vars(self).update(state)
        noise_dbm = _THERMAL_DBM_PER_HZ + 10 * math.log10(self.symbol_rate) + self.noise_figure_db
        snr_db = self.power_dbm - float(self.loss_db(self._edge_m)) - noise_dbm
        _checks.store(self, snr_db=_checks.snr("the SNR at the edge", snr_db))

    @property
    def watts(self) -> float:
        return 10 ** (self.power_dbm / 10 - 3)

    @property
    def is_plain(self) -> bool:
        return False

    def loss_db(self, distance_m: ArrayLike) -> NDArray[np.float64]:
        """Return the path loss at each distance from the antenna, without shadowing."""
        decades, carrier = np.log10(np.asarray(distance_m, float)), math.log10(self.carrier_ghz)
        if self.path_loss == "log-distance":
            free_space = 20 * math.log10(4 * math.pi * self.carrier_ghz / _LIGHT_M_PER_NS)
            first = free_space if self.loss_at_1m_db is None else self.loss_at_1m_db
            return np.asarray(first + 10 * self.exponent * decades)
        scenario, hidden = self._scenario()
        los, nlos = (a + b * decades + c * carrier for a, b, c in (scenario.los, scenario.nlos))
        if scenario.mast_m:
            ground = 4 * (scenario.mast_m - 1) * (_CLIENT_HEIGHT_M - 1) * self.carrier_ghz / 0.3
            knee = math.log10(math.hypot(ground, scenario.above_m))
            los = los + (40 - scenario.los[1]) * np.maximum(decades - knee, 0)
        return np.asarray(np.maximum(los, nlos) if hidden else los)

    def positions(self, clients: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the first clients' distances to the antenna, and their losses with shadowing."""
        spots, shadows = np.random.default_rng(self.seed).spawn(2)
        nearest, above, deviation = self._geometry()
        ground = spots.uniform(min(nearest, self.radius_m) ** 2, self.radius_m**2, clients)
        distances = np.array(
            self.distances_m[:clients] if self.distances_m else np.sqrt(ground + above**2)
        )
        deviation = deviation if self.shadowing_db is None else self.shadowing_db
        shadowing = deviation * shadows.standard_normal(len(distances))
        return distances, self.loss_db(distances) + shadowing

    def path_gains(self, seats: Sequence[int]) -> NDArray[np.float64]:
        losses = self.positions(max(seats) + 1)[1][list(seats)] - self.loss_db(self._edge_m)
        return np.asarray(10 ** (-losses / 10))

    @property
    def _edge_m(self) -> float:
        """The distance from the antenna at which `snr_db` holds."""
        return max(self.distances_m or [math.hypot(self.radius_m, self._geometry()[1])])

    def _geometry(self) -> tuple[float, float, float]:
        """Return the least distance on the ground, the antenna's height, and the shadowing."""
        if self.path_loss == "log-distance":
            return 1.0, 0.0, 0.0
        scenario, hidden = self._scenario()
        return scenario.nearest_m, scenario.above_m, scenario.shadowing_db[hidden]

    def _scenario(self) -> tuple[_Scenario, bool]:
        name, _, sight = self.path_loss.partition("-")
        return _SCENARIOS[name], sight == "nlos"
