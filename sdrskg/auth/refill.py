"""The bytes in which a node hands new CRPs to its verifier. They hold keys, so they travel only sealed."""

import struct
from collections.abc import Iterable

from sdrskg.auth.extractor import KEY_BYTES, Crp
from sdrskg.auth.helper import MAX_CRP_BYTES, Helper, unpack_challenge
from sdrskg.errors import MalformedError

MAX_REFILL_CRPS = 256
_FORMAT = 1
_HEAD = struct.Struct(f">HH{KEY_BYTES}s")  # bytes of challenge, bytes of helper data, key


def pack_refill(crps: Iterable[Crp]) -> bytes:
    parts = [_HEAD.pack(len(crp.challenge), len(crp.helper), crp.key) + crp.challenge + crp.helper for crp in crps]
    return bytes([_FORMAT]) + b"".join(parts)


def unpack_refill(node_id: bytes, blob: bytes) -> list[Crp]:
    if blob[:1] != bytes([_FORMAT]):
        raise MalformedError(f"this refill does not have format {_FORMAT}; upgrade sdrskg on the verifier")
    crps: list[Crp] = []
    position = 1
    while position + _HEAD.size <= len(blob) and len(crps) < MAX_REFILL_CRPS:
        challenge_bytes, helper_bytes, key = _HEAD.unpack_from(blob, position)
        start = position + _HEAD.size
        position = start + challenge_bytes + helper_bytes
        if challenge_bytes + helper_bytes > MAX_CRP_BYTES:
            raise MalformedError(f"a CRP in this refill has more than {MAX_CRP_BYTES} bytes; it was damaged")
        challenge, helper = blob[start : start + challenge_bytes], blob[start + challenge_bytes : position]
        Helper.unpack(helper, len(unpack_challenge(challenge)))
        crps.append(Crp(node_id, challenge, helper, key))
    if position != len(blob):
        raise MalformedError(f"this refill is cut short or holds more than {MAX_REFILL_CRPS} CRPs; send a smaller one")
    return crps
