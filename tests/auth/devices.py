"""Made-up devices with seeded noise, and shorthand for the tests of this package."""

import os

import numpy as np

from sdrskg.auth import Ticket, reproduce
from sdrskg.auth.helper import unpack_challenge


def random_cells(seed, size_bytes=4096, ones=0.5):
    return np.packbits(np.random.default_rng(seed).random(8 * size_bytes) < ones)


def noisy_reads(cells, count=5, errors=0.04, seed=1000):
    return cells ^ np.packbits(np.random.default_rng(seed).random((count, 8 * len(cells))) < errors, axis=1)


def new_ticket():
    return Ticket(os.urandom(16), os.urandom(32))


def spend_all(store, node_id):
    crps = []
    while crp := store.challenge(node_id):
        assert store.spend(node_id, crp, new_ticket())
        crps.append(crp)
    return crps


def answers(puf, crp, state):
    return reproduce(puf, crp.challenge, crp.helper, state) == crp.key


def are_disjoint(crps):
    addresses = np.concatenate([unpack_challenge(crp.challenge) for crp in crps])
    return len(set(addresses.tolist())) == len(addresses)


def contents(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}
