"""One Pluto's settings, status flags and buffers: every call into pyadi-iio and libiio is made here."""

import importlib
from dataclasses import dataclass
from typing import Any

from sdrskg.errors import InputError, RadioError
from sdrskg.radio.pluto.uri import explicit_uri
from sdrskg.radio.profile import RadioSettings

PHY, RX_CORE, TX_CORE = "ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"
STATUS_REGISTER = 0x80000088  # in both cores; writing a bit back clears it
RX_OVERFLOW, TX_UNDERFLOW = 0b100, 0b001
LOWEST_RATE_HZ = 521e3  # with the decimating filter that pyadi-iio loads
TIMEOUT_S = 5.0
# An emulator in lock-step says so in its model name. Its streams stand still for as long as either client does.
LOCKSTEP_MARK = "lock-step"
LOCKSTEP_TIMEOUT_S = 3600.0


@dataclass(frozen=True)
class Range:
    low: float
    high: float


def load_libraries() -> tuple[Any, Any]:
    """Import `iio` and `adi`, or say what to install."""
    try:
        return importlib.import_module("iio"), importlib.import_module("adi")
    except (AttributeError, ImportError, OSError, TypeError) as error:  # pylibiio fails in all these ways
        raise RadioError(
            "a Pluto needs the C library libiio 0.x, which did not load; install it with 'sudo apt install libiio0' "
            "(Debian, Ubuntu) or from github.com/analogdevicesinc/libiio/releases"
        ) from error


def lost(uri: str, error: OSError) -> RadioError:
    return RadioError(f"lost the radio at {uri} ({cause(error)}); check its cable and power")


def cause(error: OSError) -> str:
    return (error.strerror or str(error)).lower()


class Device:
    """An open Pluto. Methods raise OSError when the connection fails."""

    def __init__(self, uri: str) -> None:
        self.uri = explicit_uri(uri)
        self._iio, adi = load_libraries()
        try:
            self._context: Any = self._iio.Context(self.uri)
            self._context.set_timeout(round(TIMEOUT_S * 1000))
        except OSError as error:
            raise RadioError(
                f"cannot reach a radio at {self.uri} ({cause(error)}); check the URI and the cable, "
                "and that no other program uses it"
            ) from None
        self._phy, self._rx, self._tx = (self._context.find_device(name) for name in (PHY, RX_CORE, TX_CORE))
        if not (self._phy and self._rx and self._tx):
            raise RadioError(f"the device at {self.uri} is not a Pluto (it has no AD936x transceiver); check the URI")
        self._pluto: Any = adi.Pluto(self._context)
        self.library = "{}.{}".format(*self._iio.version)
        self.model: str = self._context.attrs.get("hw_model", "unknown")
        self.firmware: str = self._context.attrs.get("fw_version", "unknown")
        self.lockstep = LOCKSTEP_MARK in self.model

    def ranges(self) -> dict[str, Range]:
        """What the device allows, by profile field. That of the RX gain holds for the band it is tuned to."""
        return {
            "carrier_hz": self._range("altvoltage1", "frequency", output=True),
            "sample_rate_hz": Range(LOWEST_RATE_HZ, self._range("voltage0", "sampling_frequency", output=False).high),
            "tx_gain_db": self._range("voltage0", "hardwaregain", output=True),
            "rx_gain_db": self._range("voltage0", "hardwaregain", output=False),
        }

    def _range(self, channel: str, attribute: str, output: bool) -> Range:
        text = self._phy.find_channel(channel, output).attrs[f"{attribute}_available"].value
        low, _step, high = text.strip("[] \n").split()
        return Range(float(low), float(high))

    def _check(self, settings: RadioSettings, *fields: str) -> None:
        ranges = self.ranges()
        for name in fields:
            value, allowed = getattr(settings, name), ranges[name]
            if not allowed.low <= value <= allowed.high:
                raise InputError(
                    f"the profile's radio.{name} is {value:g}, and this Pluto takes {allowed.low:g} to "
                    f"{allowed.high:g}; change it, or use one of the pluto-* profiles"
                )

    def configure(self, settings: RadioSettings) -> None:
        """Tune, set fixed gains and power the transmitter up."""
        pluto = self._pluto
        self._check(settings, "carrier_hz", "sample_rate_hz", "tx_gain_db")
        pluto.disable_dds()
        pluto.tx_hardwaregain_chan0 = self.ranges()["tx_gain_db"].low  # quiet until it is on our frequency
        self._power_transmitter(True)  # retuning calibrates the transmitter, for which its oscillator must run
        pluto.loopback = 0
        pluto.rx_lo = pluto.tx_lo = round(settings.carrier_hz)
        pluto.sample_rate = round(settings.sample_rate_hz)
        pluto.rx_dec8_filter_en = pluto.tx_int8_filter_en = False  # another program may have left them on
        widest_hz = self._range("voltage0", "rf_bandwidth", output=True).high
        pluto.rx_rf_bandwidth = pluto.tx_rf_bandwidth = round(min(settings.sample_rate_hz, widest_hz))
        self._check(settings, "rx_gain_db")
        pluto.gain_control_mode_chan0 = "manual"  # first, or the gain is ignored; AGC would spoil reciprocity
        pluto.rx_hardwaregain_chan0 = round(settings.rx_gain_db)
        pluto.tx_hardwaregain_chan0 = round(settings.tx_gain_db * 4) / 4

    def open_buffers(self, samples: int, rx_count: int, tx_count: int) -> tuple[Any, Any]:
        """Return an RX and a TX `iio.Buffer`, each of which closes when its last reference goes.

        pyadi-iio's `rx()` and `tx()` cannot be cancelled from another thread, so the streams use these.
        """
        for core, output, count in (self._rx, False, rx_count), (self._tx, True, tx_count):
            core.set_kernel_buffers_count(count)
            for channel in core.channels:
                if channel.scan_element and channel.output == output:
                    channel.enabled = channel.id in ("voltage0", "voltage1")
        if self.lockstep:  # a buffer keeps the time-out with which it was made
            self._context.set_timeout(round(LOCKSTEP_TIMEOUT_S * 1000))
        try:
            tx_buffer = self._iio.Buffer(self._tx, samples)
            return self._iio.Buffer(self._rx, samples), tx_buffer
        finally:
            if self.lockstep:
                self._context.set_timeout(round(TIMEOUT_S * 1000))

    def take_flags(self) -> tuple[bool, bool]:
        """Whether RX overflowed, and whether TX ran dry, since the last call."""
        return self._take_flag(self._rx, RX_OVERFLOW), self._take_flag(self._tx, TX_UNDERFLOW)

    @staticmethod
    def _take_flag(core: Any, bit: int) -> bool:
        raised = bool(core.reg_read(STATUS_REGISTER) & bit)
        if raised:
            core.reg_write(STATUS_REGISTER, bit)
        return raised

    def power_down(self) -> None:
        """Stop the transmitter's oscillator, which otherwise leaks a carrier until the radio is unplugged."""
        self._power_transmitter(False)
        self._pluto.tx_hardwaregain_chan0 = self._range("voltage0", "hardwaregain", output=True).low

    def close(self) -> None:
        """Let go of the context now, which pylibiio does only with the last reference. USB admits one client."""
        self._pluto = self._phy = self._rx = self._tx = self._context = None

    def _power_transmitter(self, on: bool) -> None:
        self._phy.find_channel("altvoltage1", True).attrs["powerdown"].value = "0" if on else "1"
