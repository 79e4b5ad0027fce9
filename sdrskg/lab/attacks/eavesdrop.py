"""Eve listens near Bob with a far better receiver, and runs his decoder on her own samples."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sdrskg.lab.attacks.attacker import Attacker, Verdict
from sdrskg.lab.attacks.guessing import judge_channel_key, measured
from sdrskg.lab.attacks.scene import Scene

_CORRELATIONS = {f"correlation {value:g}": value for value in (0.9999, 0.0, 0.9995, 0.9, 0.99, 0.5)}
_EVE_SNR_DB = 50


class Eavesdrop(Attacker):
    """She is told the keyed pilots, which she could work out once they have been sent."""

    name = "eavesdrop"
    defence = "the ledger allows for her correlation"
    cases = tuple(_CORRELATIONS)
    listening = True
    _stated = True

    def profile_changes(self) -> Mapping[str, Any]:
        correlation = _CORRELATIONS[self.case]
        return {
            "channel.eve_correlation": correlation,
            "channel.eve_snr_db": _EVE_SNR_DB,
            "link.eve_correlation": correlation if self._stated else 0.0,
        }

    @contextmanager
    def control(self) -> Iterator[None]:
        self._stated = False
        yield

    def attempt(self, scene: Scene) -> Verdict | None:
        scene.link()
        return judge_channel_key(scene, measured(scene, scene.accepted_by_bob[-1])) if scene.accepted_by_bob else None
