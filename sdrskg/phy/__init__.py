"""The OFDM modem: samples to frames and channel measurements, and back, on the waveform of 802.11a/g."""

from sdrskg.phy.fields import with_fcs
from sdrskg.phy.frame import Frame
from sdrskg.phy.grid import DATA_INDEX
from sdrskg.phy.layout import RATES_MBPS
from sdrskg.phy.probe import ProbeMeasurement, measure_probe, pilots_from_bytes
from sdrskg.phy.receiver import Receiver
from sdrskg.phy.subcarrier_map import POWER_STEPS_DB, SubcarrierMap
from sdrskg.phy.transmitter import (
    legacy_samples,
    legacy_waveform,
    probe_samples,
    probe_waveform,
    split_samples,
    split_waveform,
)

__all__ = [
    "DATA_INDEX",
    "POWER_STEPS_DB",
    "RATES_MBPS",
    "Frame",
    "ProbeMeasurement",
    "Receiver",
    "SubcarrierMap",
    "legacy_samples",
    "legacy_waveform",
    "measure_probe",
    "pilots_from_bytes",
    "probe_samples",
    "probe_waveform",
    "split_samples",
    "split_waveform",
    "with_fcs",
]
