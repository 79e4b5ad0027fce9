"""Links between two simulated radios, with Eve listening."""

import io
import os
import secrets
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from sdrskg.auth import LOW_CRPS, Puf, VerifierStore, enroll_into, open_puf
from sdrskg.errors import InputError
from sdrskg.lab.post import Post
from sdrskg.lab.recording import warn_of_secrets
from sdrskg.lab.seeded import SeededNode, seeded_bytes
from sdrskg.lab.sessions import SessionResult
from sdrskg.lab.simulation import Party, Silent, run_link
from sdrskg.lab.transfer_files import check_destination, open_source
from sdrskg.link import Alice, Bob, Policy, Status
from sdrskg.link.keys import LinkKeys
from sdrskg.link.machine import Machine
from sdrskg.radio.profile import Profile, load_profile
from sdrskg.radio.simulated import Air

GREETING = b"Hello, Bob. Only the room we stand in knows this key."
MOST_SESSIONS = 1000
ENROLLED_CRPS = LOW_CRPS + 2


@dataclass(frozen=True)
class DemoResult:
    """`received` is Bob's copy of the last message, unless it went to a file or was sent from one."""

    profile: Profile = field(repr=False)
    seed: int
    sessions: tuple[SessionResult, ...]
    crps_spent: int
    received: bytes | None = field(repr=False)

    @property
    def ok(self) -> bool:
        return all(session.ok for session in self.sessions)

    @property
    def reason(self) -> str | None:
        return self.sessions[-1].reason

    def as_json(self) -> dict[str, Any]:
        return {
            "ok": self.ok,
            "reason": self.reason,
            "profile": self.profile.name,
            "seed": self.seed,
            "crps_spent": self.crps_spent,
            "sessions": [session.as_json() for session in self.sessions],
        }


def simulate_link(
    message: bytes | Path = GREETING,
    *,
    profile: Profile | str | Path = "sim-office",
    seed: int | None = None,
    sessions: int = 1,
    beta: float = Policy.beta,
    schedule: str = Policy.schedule,
    allow_weak_channel: bool = False,
    puf: Puf | None = None,
    eve: bool = True,
    out: Path | str | None = None,
    record: Path | str | None = None,
    progress: Callable[[Status], None] | None = None,
    keys_from_seed: bool = False,
) -> DemoResult:
    """Enrol a node and send `message` in `sessions` links: the first by PUF, the others resumed.

    `seed` fixes the room and the radios. Secrets and nonces come from the operating system, so keys never repeat.
    Without a `puf`, the node has a new device of the SRAM model.

    `keys_from_seed` is for experiments that must repeat exactly: every link is then resumed, and anyone who knows the
    seed knows its keys.
    """
    profile = profile if isinstance(profile, Profile) else load_profile(profile)
    out, record = (None if path is None else Path(path) for path in (out, record))
    policy = Policy(beta, schedule, allow_weak_channel)
    seed = secrets.randbelow(2**31) if seed is None else seed
    if not 1 <= sessions <= MOST_SESSIONS:
        raise InputError(f"{sessions} sessions cannot be run; ask for 1 to {MOST_SESSIONS}")
    with ExitStack() as stack:
        source = stack.enter_context(open_source(message)) if isinstance(message, Path) else io.BytesIO(message)
        if out:
            check_destination(out, message if isinstance(message, Path) else None)
        # A file may be larger than memory, so Bob spools it to disk as he would on a real radio.
        on_disk = out is not None or isinstance(message, Path)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sdrskg-"))) if on_disk else None
        store = VerifierStore(folder and folder / "verifier", create=True)
        stack.callback(store.close)
        stage = _Stage(Air(profile, seed), store, puf, policy, eve, record, stack, seed if keys_from_seed else None)
        enrolled_crps = stage.crps_left
        results: list[SessionResult] = []
        received = None
        while len(results) < sessions and all(result.ok for result in results[-1:]):
            results.append(stage.link(source, progress))
            for waiting in store.waiting():
                if folder:
                    store.hand_over(waiting, out or folder / "received")
                else:
                    received = store.take(waiting)
        return DemoResult(profile, seed, tuple(results), max(0, enrolled_crps - stage.crps_left), received)


class _Stage:
    """The enrolled node, the verifier, and a post for each radio."""

    def __init__(
        self,
        air: Air,
        store: VerifierStore,
        puf: Puf | None,
        policy: Policy,
        eve: bool,
        record: Path | None,
        stack: ExitStack,
        key_seed: int | None,
    ) -> None:
        self._profile, self._store, self._policy = air.profile, store, policy
        self._puf = puf or open_puf(f"sram:{secrets.randbits(63)}")
        self._state = enroll_into("alice", self._puf, store, None if puf else ENROLLED_CRPS)
        self._node_id = self._state.node_id
        self._random_bytes = os.urandom if key_seed is None else seeded_bytes(key_seed, "link")
        if key_seed is not None:
            self._state = SeededNode(self._state, store, self._random_bytes)
        places = ("alice", "bob", "eve") if eve else ("alice", "bob")
        self._posts = [Post(air.radio(place), air.profile, place, stack, record=record) for place in places]
        self._bob = Bob(
            air.profile,
            self._posts[1].latency_samples,
            store,
            allow_weak_channel=policy.allow_weak_channel,
            random_bytes=self._random_bytes,
        )
        if record:
            warn_of_secrets(record)

    @property
    def crps_left(self) -> int:
        return self._store.crps_left(self._node_id)

    def link(self, source: BinaryIO, progress: Callable[[Status], None] | None) -> SessionResult:
        latency = self._posts[0].latency_samples
        alice = Alice(
            self._profile,
            latency,
            self._state,
            self._puf,
            source,
            self._policy,
            random_bytes=self._random_bytes,
            on_keys=self._lend,
        )
        machines: tuple[Machine, ...] = (alice, self._bob, Silent())
        parties = [Party(post.station, machine) for post, machine in zip(self._posts, machines, strict=False)]
        run_link(*parties, on_step=lambda: progress and progress(alice.status))
        bob = self._bob.results[-1] if self._bob.results else None
        self._bob.results.clear()
        views = {place: view for post in self._posts for place, view in post.take_view().items()}
        return SessionResult(alice.result, bob, views)

    def _lend(self, keys: LinkKeys) -> None:
        """Even Eve is lent what the authentication secret gives, so that only the channel stands in her way."""
        for post in self._posts:
            post.lend(keys)
