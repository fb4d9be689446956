"""Which stored runs each release has corrected, as judged by their setups.

A setup holds only what differs from the defaults. Where it leaves doubt, the run counts as
corrected: training again costs time, and a wrong number costs more.
"""

from collections.abc import Callable, Mapping
from typing import Any

from airfl.lab.settings.fields import Settings
from airfl.lab.sweep.fingerprint import CODE

_PLAIN_OPTIONS = {"coherence", "symbol_rate"}
# With these alone, the clients invert a channel that they know exactly.
_ALIGNED_OPTIONS = _PLAIN_OPTIONS | {"fading", "kappa", "k_factor", "path_loss_db", "correlation"}
_SLICED_SCHEMES = ("digital", "adaptive", "hybrid", "coded")
_SOUNDED_AT_ONCE = 12  # clients
_STEPPED_JOINTLY_FROM = 8  # clients, in version 0.3


def _corrected_in_0_3(setup: Mapping[str, Any]) -> bool:
    scheme = setup["scheme"]["type"]
    if scheme == "coded" or not _has_only(setup, _PLAIN_OPTIONS) or _has_scaled_targets(setup):
        return True
    compression = setup.get("compression", {})
    has_memory = (
        compression.get("error_feedback") or compression.get("type", "random-k") != "random-k"
    )
    if has_memory and scheme not in ("ideal", "analog"):
        return True
    averages_by_itself = CODE in setup.get("strategy", "") or "weights" in setup
    return averages_by_itself and scheme != "ideal"


def _corrected_in_0_4(setup: Mapping[str, Any]) -> bool:
    scheme = setup["scheme"]["type"]
    channel = setup.get("channel", {})
    # A client that wrote its loss out was scored at half its size.
    if "client" in setup and _has_scaled_targets(setup):
        return True
    # A joint step passed over a hook on a weight, a penalty on the weights, and any own state.
    has_own_code = CODE in setup.get("model", "") or CODE in setup.get("loss", "")
    if has_own_code and _may_step_jointly(setup):
        return True
    # The least impairment made `Coded` drop its code.
    if scheme == "coded" and not _has_only(setup, _ALIGNED_OPTIONS):
        return True
    # A slice of several bits now causes the interference of its own power.
    if scheme in _SLICED_SCHEMES and "ofdm" in channel:
        return True
    # Time now runs on over sounding symbols, and over the sends of a scheme.
    is_sounded = channel.get("ofdm", {}).get("sounding")
    if is_sounded and setup.get("clients", Settings.clients) > _SOUNDED_AT_ONCE:
        return True
    # The power of such a scheme's symbols is now found even if it fails on a short sample.
    if CODE in scheme and ("ofdm" in channel or "power_control" in channel or "cell" in setup):
        return True
    return _may_have_several_sums(setup) and _has_draws_of_a_round(channel)


# By the number that a corrected run's setup records.
REVISIONS: dict[int, Callable[[Mapping[str, Any]], bool]] = {
    1: _corrected_in_0_3,
    2: _corrected_in_0_4,
}


def _has_only(setup: Mapping[str, Any], options: set[str]) -> bool:
    return not setup.get("cell") and setup.get("channel", {}).keys() <= options


def _has_scaled_targets(setup: Mapping[str, Any]) -> bool:
    has_own_loss = CODE in setup.get("loss", "")
    return setup.get("task") == "regression" and not has_own_loss and setup.get("standardize", True)


def _may_step_jointly(setup: Mapping[str, Any]) -> bool:
    """Return whether many clients may each take one step of plain SGD a round."""
    may_be_sgd = "optimizer" not in setup or CODE in setup["optimizer"]
    if not may_be_sgd or setup.keys() & {"client", "optimizer_options", "local_epochs"}:
        return False
    has_many_clients = setup.get("clients", Settings.clients) >= _STEPPED_JOINTLY_FROM
    return bool(has_many_clients and setup.get("local_steps", 1) == 1)


def _may_have_several_sums(setup: Mapping[str, Any]) -> bool:
    compression = setup.get("compression", {}).get("type", "")
    if compression == "low-rank" or CODE in compression:
        return True
    return "client" in setup or CODE in setup.get("strategy", "")


def _has_draws_of_a_round(channel: Mapping[str, Any]) -> bool:
    """Return whether the channel has something that lasts for a round, over all of its sums."""
    if "ofdm" in channel or (channel.get("fading") == "rician" and "antennas" in channel):
        return True
    if channel.get("coherence") != "round":
        return False
    errors = channel.keys() & {"estimation_error", "phase_error_deg", "surface"}
    return bool(errors) or channel.get("power_control") == "none"
