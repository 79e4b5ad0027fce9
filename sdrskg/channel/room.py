"""The multipath between Alice, Bob and Eve."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sdrskg.channel.fading import BlockFading, JakesFading
from sdrskg.channel.seeding import complex_normal, stream
from sdrskg.channel.settings import ChannelSettings
from sdrskg.errors import InputError

LIGHT_M_S = 299_792_458.0
STATIONS = ("alice", "bob", "eve")


class Room:
    """Tapped delay lines of unit mean power: a line of sight on the first tap, fixed echoes, and moving ones.

    Alice to Bob equals Bob to Alice at every instant, unless their antennas are spaced. Eve stands near Bob: the
    moving part of her channel to Alice correlates with his, and her channel to Bob is independent of both.

    `reflector`, if set, maps seconds to taps that are added between Alice and Bob.
    """

    def __init__(self, settings: ChannelSettings, carrier_hz: float, seed: int) -> None:
        self.settings = settings
        self.carrier_hz = carrier_hz
        self.reflector: Callable[[float], ArrayLike] | None = None
        wavelength_m = LIGHT_M_S / carrier_hz
        self.doppler_hz = 0.0 if settings.block_s else settings.speed_m_s / wavelength_m
        self.delays_s = np.arange(settings.taps) * settings.tap_spacing_s
        powers = 10 ** (-settings.decay_db_per_tap * np.arange(settings.taps) / 10)
        self._amplitudes = np.sqrt(powers / powers.sum())
        moving_share = max(0.0, 1 - settings.line_of_sight_share - settings.static_share)
        self._moving_amplitudes = (math.sqrt(moving_share) * self._amplitudes).astype(np.complex64)
        # The way back leaves from another antenna and arrives at another, so the spacing counts twice.
        self.reciprocity = _spatial_correlation(settings.antenna_spacing_m / wavelength_m) ** 2
        self.eve_correlation = settings.eve_correlation or 0.0
        if settings.eve_correlation is None and settings.eve_distance_m is not None:
            self.eve_correlation = _spatial_correlation(settings.eve_distance_m / wavelength_m)
        self._seed = seed
        self._fadings: dict[str, JakesFading | BlockFading] = {}
        self._fixed_parts: dict[str, NDArray[np.complex64]] = {}

    def taps(self, sender: str, receiver: str, seconds: float) -> NDArray[np.complex64]:
        """The gain at each of `delays_s`."""
        if sender == receiver or sender not in STATIONS or receiver not in STATIONS:
            raise InputError(f"no channel leads from {sender!r} to {receiver!r}; name two of {', '.join(STATIONS)}")
        pair = "-".join(sorted((sender, receiver)))
        if pair == "alice-bob":
            correlation = 1.0 if sender == "alice" else self.reciprocity
        else:
            correlation = self.eve_correlation if pair == "alice-eve" else 0.0
        taps = self._moving(pair, correlation, seconds) * self._moving_amplitudes + self._fixed(pair)
        if self.reflector is not None and pair == "alice-bob":
            added = np.atleast_1d(np.asarray(self.reflector(seconds), np.complex64))
            if added.ndim != 1 or len(added) > len(taps):
                raise InputError(f"the reflector gave taps of shape {added.shape}; give at most {len(taps)} in a row")
            taps[: len(added)] += added
        return taps

    def _moving(self, pair: str, correlation: float, seconds: float) -> NDArray[np.complex64]:
        """Unit-power gains with the given correlation to those from Alice to Bob."""
        if correlation == 1:
            return self._fading("reference").at(seconds)
        own = self._fading(pair).at(seconds)
        if correlation == 0:
            return own
        return correlation * self._fading("reference").at(seconds) + math.sqrt(1 - correlation**2) * own

    def _fading(self, name: str) -> JakesFading | BlockFading:
        if name not in self._fadings:
            taps, block_s = self.settings.taps, self.settings.block_s
            self._fadings[name] = (
                BlockFading(taps, block_s, self._seed, name)
                if block_s
                else JakesFading(taps, self.doppler_hz, self._seed, name)
            )
        return self._fadings[name]

    def _fixed(self, pair: str) -> NDArray[np.complex64]:
        if pair not in self._fixed_parts:
            self._fixed_parts[pair] = self._draw_fixed(pair)
        return self._fixed_parts[pair]

    def _draw_fixed(self, pair: str) -> NDArray[np.complex64]:
        """Echoes and line of sight with exactly their share of the power, so that every seed has the stated SNR."""
        echoes = self._draw_echoes("alice-bob" if pair == "alice-eve" else pair)
        if pair == "alice-eve":
            echoes = self.eve_correlation * echoes + math.sqrt(1 - self.eve_correlation**2) * self._draw_echoes(pair)
        taps = echoes * math.sqrt(self.settings.static_share) / np.linalg.norm(echoes)
        # At right angles to the first echo, the line of sight adds its power and no cross term.
        taps[0] += 1j * echoes[0] / abs(echoes[0]) * math.sqrt(self.settings.line_of_sight_share)
        return taps.astype(np.complex64)

    def _draw_echoes(self, pair: str) -> NDArray[np.complex128]:
        return complex_normal(stream(self._seed, "echoes", pair), 1, self.settings.taps)[0] * self._amplitudes


def _spatial_correlation(wavelengths: float) -> float:
    """J0(2 pi wavelengths): the mean phase factor of waves from all round, which spares importing scipy.special."""
    if wavelengths == 0:
        return 1.0
    phase = 2 * math.pi * wavelengths
    directions = int(phase) + 32  # the midpoint rule is exact once it resolves the integrand
    return float(np.mean(np.cos(phase * np.cos(math.pi * (np.arange(directions) + 0.5) / directions))))
