"""`Channel`: the settings of the radio."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from airfl import _checks

FADINGS = ("rayleigh", "rician", "chi2")
POWER_CONTROLS = ("full", "truncated", "weakest")


@dataclass(frozen=True)
class Channel:
    """A multiple-access channel with channel-inversion power control.

    Parameters
    ----------
    snr_db : float
        γ: one client's received power over the complex noise variance, when it arrives with unit
        power. Power control may move the received level from there. `math.inf` means no noise.
    fading : {None, "rayleigh", "rician", "chi2"}
        The law of |h|², drawn for each client and block. Rayleigh and Rician have mean 1; the
        paper's χ²(κ) has mean κ.
    kappa : float
        Degrees of freedom of "chi2".
    k_factor : float
        Line-of-sight over scattered power of "rician", as a ratio.
    coherence : int
        Symbols in a fading block. All slots of a value lie in one block.
    path_loss_db : sequence of float, optional
        One loss a client.
    power_control : {"full", "truncated", "weakest"}
        "full" inverts every fade at any cost. "truncated" keeps clients in a deep fade silent.
        "weakest" lowers the common level until the weakest client can afford it.
    power_limit : float
        Transmit power: its mean under "truncated", and its value in each block under "weakest".
    threshold : float, optional
        Under "truncated", the |h|² below which a client is silent; the received level then
        follows from `power_limit`. By default the level stays and the threshold follows.
    estimation_error : float
        Variance of the error in each client's estimate of h, over the mean of |h|².
    phase_error_deg : float
        Standard deviation of each client's phase offset in a block, in degrees.
    symbol_rate : float
        Symbols a second, used only to turn channel uses into airtime.
    """

    snr_db: float
    _: KW_ONLY
    fading: str | None = None
    kappa: float = 1.0
    k_factor: float = 4.0
    coherence: int = 1200
    path_loss_db: tuple[float, ...] | None = None
    power_control: str = "full"
    power_limit: float = 1.0
    threshold: float | None = None
    estimation_error: float = 0.0
    phase_error_deg: float = 0.0
    symbol_rate: float = 1e6

    def __post_init__(self) -> None:
        _checks.store(
            self,
            snr_db=_checks.snr("snr_db", self.snr_db),
            kappa=_checks.number("kappa", self.kappa, 1, 1e4),
            k_factor=_checks.number("k_factor", self.k_factor, 0, 1e4),
            coherence=_checks.whole("coherence", self.coherence, 1, 2**62),
            power_control=_checks.choice("power_control", self.power_control, POWER_CONTROLS),
            power_limit=_checks.number("power_limit", self.power_limit, 1e-6, 1e6),
            estimation_error=_checks.number("estimation_error", self.estimation_error, 0, 100),
            phase_error_deg=_checks.number("phase_error_deg", self.phase_error_deg, 0, 360),
            symbol_rate=_checks.positive("symbol_rate", self.symbol_rate),
        )
        if self.fading is not None:
            _checks.store(self, fading=_checks.choice("fading", self.fading, FADINGS))
        if self.threshold is not None:
            _checks.store(self, threshold=_checks.positive("threshold", self.threshold))
        if self.path_loss_db is not None:
            _checks.store(self, path_loss_db=_path_losses(self.path_loss_db))
        self._refuse_unused_settings()

    def __repr__(self) -> str:
        changed = [name for name in vars(self) if name == "snr_db" or self._is_set(name)]
        return f"Channel({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"

    def _is_set(self, name: str) -> bool:
        return bool(getattr(self, name) != getattr(Channel, name))

    def _refuse_unused_settings(self) -> None:
        """A setting that silently did nothing would give a plausible wrong number."""
        control = self.power_control
        for name, applies, needs in (
            ("kappa", self.fading == "chi2", "fading='chi2'"),
            ("k_factor", self.fading == "rician", "fading='rician'"),
            ("threshold", control == "truncated", "power_control='truncated'"),
            ("power_limit", control != "full", "power_control='truncated' or 'weakest'"),
            ("power_control", control != "truncated" or self.fading is not None, "a fading"),
        ):
            if self._is_set(name) and not applies:
                raise ValueError(f"{name}={getattr(self, name)!r} has no effect without {needs}")


def _path_losses(losses: Any) -> tuple[float, ...]:
    if isinstance(losses, str) or not isinstance(losses, Iterable):
        raise TypeError(f"path_loss_db must hold one number a client (got {losses!r})")
    return tuple(
        _checks.number(f"path_loss_db[{client}]", loss, -100, 100)
        for client, loss in enumerate(losses)
    )
