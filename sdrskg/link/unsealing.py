"""From SEALED to plaintext: reconcile, derive the round's keys, check the tag, and only then decrypt."""

from collections.abc import Callable, Sequence

from sdrskg.errors import MalformedError
from sdrskg.keygen import Ledger, LiveKey
from sdrskg.link.keys import KEY_BYTES, LinkKeys, RoundKeys
from sdrskg.link.machine import LinkResult
from sdrskg.link.messages import WINDOW, Data, Sealed
from sdrskg.link.pairing import unpack_paired

# From an offer, the paired probes and the resumption mask to the channel key, as `BobStream.reconcile` does.
Recover = Callable[[bytes, Sequence[int], Callable[[int], bytes] | None], LiveKey | None]


class Reassembly:
    """One round's fragments. They may come in any order within the window, and leave in order."""

    def __init__(self, keys: RoundKeys, ledger: Ledger, probes: int, raw_bits: int) -> None:
        self.keys, self._ledger, self._probes, self._raw_bits = keys, ledger, probes, raw_bits
        self.next_index = self._offset = 0
        self._held: dict[int, tuple[int, bytes]] = {}

    @property
    def bitmap(self) -> int:
        return sum(1 << (index - self.next_index) for index in self._held)

    @property
    def bits_used(self) -> int:
        return self.keys.bits_used(self.next_index, self._offset)

    def added_to(self, account: LinkResult) -> LinkResult:
        return account.with_key(self.keys.fingerprint, self._ledger, self._probes, self._raw_bits)

    def take(self, fragment: Sealed | Data, context: bytes) -> bytes:
        """Return the plaintext that is in order now that this fragment has come."""
        index, offset = (fragment.index, fragment.offset) if isinstance(fragment, Data) else (0, 0)
        if 0 <= index - self.next_index < WINDOW and index not in self._held and self.keys.verifies(fragment, context):
            plaintext = self.keys.decrypt(index, offset, fragment.ciphertext)
            if plaintext is not None:
                self._held[index] = offset, plaintext
        ready = []
        while self.next_index in self._held:
            offset, plaintext = self._held.pop(self.next_index)
            if offset != self._offset:
                raise MalformedError("the node's fragments overlap or leave a gap")
            ready.append(plaintext)
            self.next_index += 1
            self._offset += len(plaintext)
        return b"".join(ready)


def unseal(link: LinkKeys, recover: Recover, sealed: Sealed, offer: bytes, context: bytes) -> Reassembly | None:
    """None unless `recover` gives the key under which SEALED's tag verifies."""
    if offer:
        try:
            paired = unpack_paired(sealed.paired)
            key = recover(offer, paired, link.mask(sealed.round))
        except MalformedError:
            return None
        if key is None or len(key.key) < KEY_BYTES:
            return None
        channel_key, ledger, raw_bits = key.key, key.ledger, key.raw_bits
    elif link.allows_weak:
        channel_key, ledger, raw_bits, paired = b"", Ledger(), 0, []
    else:
        return None
    keys = RoundKeys(link, sealed.round, sealed.cover_bytes, sealed.paired, offer, channel_key)
    return Reassembly(keys, ledger, len(paired), raw_bits) if keys.verifies(sealed, context) else None
