"""Eve runs the real protocol with all that she can overhear, and a PUF of the same make in place of the secret."""

import io
from contextlib import AbstractContextManager
from typing import Any

from sdrskg.auth import LOW_CRPS, Crp, NodeState, Ticket, VerifierStore, open_puf, reproduce
from sdrskg.lab.attacks.attacker import Attacker, Verdict
from sdrskg.lab.attacks.guessing import last_opening
from sdrskg.lab.attacks.scene import MESSAGE, POLICY, Scene
from sdrskg.lab.attacks.sent import Sent
from sdrskg.lab.attacks.switches import no_authentication_secret
from sdrskg.link import Alice, Bob
from sdrskg.link.keys import KEY_BYTES
from sdrskg.link.messages import Accept, Challenge, Hello, Probe, Resume, decode, kind_of
from sdrskg.link.opening import Caller
from sdrskg.radio.simulated import Samples

_FORGERY = b"Open valve 9 at dawn."
_UNANSWERED_S = 0.2  # after which she stops probing a verifier that ignores her


class _FalseState(NodeState):
    node_id: bytes = b""
    name = "alice"
    helper_key: Any = None  # she tries her PUF on any helper data


class _FalseNode(Alice):
    """She goes on whether or not Bob's proof fits her guess."""

    def _call(self) -> Caller:
        caller = super()._call()
        caller._proves = lambda keys, answer: True  # type: ignore[method-assign]
        return caller


class _FalseStore(VerifierStore):
    """Claims to know every node and ticket."""

    def __init__(self, answer: Challenge | Accept, secret: bytes) -> None:
        super().__init__(None)
        self._answer, self._secret = answer, secret

    def challenge(self, node_id: bytes) -> Crp | None:
        answer = self._answer
        return Crp(node_id, answer.challenge, answer.helper, self._secret) if isinstance(answer, Challenge) else None

    def find_ticket(self, ticket_id: bytes) -> tuple[bytes, Ticket] | None:
        return bytes(16), Ticket(ticket_id, self._secret)

    def spend(self, node_id: bytes, credential: Crp | Ticket, next_ticket: Ticket) -> bool:
        return True

    def crps_left(self, node_id: bytes) -> int:
        return LOW_CRPS + 1


class Impersonate(Attacker):
    """In the middle she takes Alice's message as Bob, and then passes on another as Alice."""

    name = "impersonate"
    defence = "the PUF key or ticket in every key"
    cases = tuple(f"{role}, by {secret}" for secret in ("PUF", "ticket") for role in ("middle", "as Alice", "as Bob"))
    listening = True
    _jamming_all = False

    def control(self) -> AbstractContextManager[object]:
        return no_authentication_secret()

    def forward(self, frame: Sent) -> Samples | None:
        # She learns the ids and the helper data from an opening, and cuts that link short.
        return None if frame.sender == "alice" and (self._jamming_all or frame.kind is Probe) else frame.samples

    def attempt(self, scene: Scene) -> Verdict | None:
        if self.case.endswith("ticket"):
            scene.give_ticket()
        scene.link(until=lambda: scene.frames_of(Challenge, Accept))
        opening, answer = last_opening(scene)
        self._puf, self._jamming_all = open_puf(f"sram:{self.random.integers(2**62)}"), True
        if isinstance(answer, Challenge):
            self._secret = reproduce(self._puf, answer.challenge, answer.helper)
        else:
            self._secret = self.random.bytes(KEY_BYTES)
        gains = []
        if not self.case.startswith("as Alice"):
            gains.append(self._as_bob(scene, answer))
        if not self.case.startswith("as Bob"):
            gains.append(self._as_alice(scene, opening))
        if None in gains:
            return None
        return Verdict(any(gains), " and ".join(filter(None, gains)) or "nobody believed her")

    def _as_bob(self, scene: Scene, answer: Challenge | Accept) -> str | None:
        scene.accepted_by_alice.clear()
        scene.decoded_by("alice").clear()
        with _FalseStore(answer, self._secret) as store:
            scene.link(eve=Bob(scene.profile, scene.latency_samples, store))
            if MESSAGE in map(store.take, store.waiting()):
                return "read the message"
        if scene.accepted_by_alice:
            return "Alice took her for Bob"
        return "" if _decoded(scene, "alice", Challenge, Accept) else None

    def _as_alice(self, scene: Scene, raw_opening: bytes) -> str | None:
        opening = decode(raw_opening)
        assert isinstance(opening, Resume)
        with _FalseState(None) as state:
            state.node_id = opening.node_id if isinstance(opening, Hello) else bytes(16)
            state.keep_tickets([Ticket(opening.tickets, self._secret)] if opening.tickets else [])
            node = _FalseNode(scene.profile, scene.latency_samples, state, self._puf, io.BytesIO(_FORGERY), POLICY)
            end_s = scene.air.seconds + _UNANSWERED_S
            scene.decoded_by("bob").clear()
            scene.run(lambda: node.result or (scene.air.seconds > end_s and not scene.bob.in_link), eve=node)
        if _FORGERY in scene.take_messages():
            return "had hers delivered"
        if scene.accepted_by_bob:
            return "Bob took her for Alice"
        return "" if _decoded(scene, "bob", Probe) else None


def _decoded(scene: Scene, name: str, *kinds: type) -> bool:
    return any(kind_of(frame.payload) in kinds for frame in scene.decoded_by(name))
