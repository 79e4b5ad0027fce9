"""Paths that Eve adds between Alice and Bob, and what she then expects them to measure."""

from collections.abc import Callable

import numpy as np

from sdrskg.lab.attacks.guessing import Estimates
from sdrskg.lab.attacks.scene import Scene
from sdrskg.link.messages import Probe
from sdrskg.phy.grid import BINS, USED_BINS

TAPS = 8  # a sample apart, as the lab's room has them
STILL_ROOM = {"channel.block_s": None, "channel.speed_m_s": 0.0}

Reflector = Callable[[float], np.ndarray]


def random_taps(random: np.random.Generator, states: int) -> np.ndarray:
    """States x taps, of unit mean power: as strong as the room's own paths together."""
    return (random.standard_normal((states, TAPS)) + 1j * random.standard_normal((states, TAPS))) / np.sqrt(2 * TAPS)


def response(taps: np.ndarray) -> np.ndarray:
    return np.fft.fft(taps, BINS)[USED_BINS]


def switched(states: np.ndarray, dwell_s: float) -> Reflector:
    """Steps through `states` and starts again. It switches between pairs of probes, so both sides see one state."""
    return lambda seconds: states[round(seconds / dwell_s) % len(states)]


def link_with(scene: Scene, reflector: Reflector) -> Estimates:
    """Run a link past her reflector. She knows it, and all of the room that stands still."""
    still = response(_still_taps(scene))
    scene.air.reflector = reflector
    scene.link()
    probes = [(frame.message, frame.start_s) for frame in scene.frames_of(Probe)]
    return {
        probe.number: np.abs(still + response(reflector(at_s))) for probe, at_s in probes if isinstance(probe, Probe)
    }


def _still_taps(scene: Scene) -> np.ndarray:
    room = scene.air.room
    return room._fixed("alice-bob") if room.settings.block_s else room.taps("alice", "bob", 0.0)
