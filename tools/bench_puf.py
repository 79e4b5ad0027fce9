"""Measure the PUF key's reliability and cost, and how the verifier's store scales.

python tools/bench_puf.py [--shared ../shared] [--attempts 10000] [--nodes 100000]
"""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from sdrskg.auth import Crp, RecordedPuf, Ticket, VerifierStore, enroll_into, open_puf, reproduce
from sdrskg.auth.helper import pack_challenge
from sdrskg.auth.mark import Mark


def new_ticket():
    return Ticket(os.urandom(16), os.urandom(32))


def fill(store, count):
    """Add `count` made-up nodes, each with one unspent CRP of the usual size and a ticket."""
    challenges = [pack_challenge(np.arange(start, start + 2)) for start in (0, 2)]
    marked = pack_challenge(np.arange(128))
    with store.transaction():
        for _ in range(count):
            node_id = os.urandom(16)
            crps = [Crp(node_id, challenge, bytes(170), os.urandom(32)) for challenge in challenges]
            store.add_node(node_id, node_id.hex(), Mark(marked, os.urandom(64)))
            store.add_crps(node_id, crps)
            store.spend(node_id, crps[0], new_ticket())


def enrolled(puf, count):
    store = VerifierStore(None)
    state, crps = enroll_into("node", puf, store, count), []
    while crp := store.challenge(state.node_id):
        store.spend(state.node_id, crp, new_ticket())
        crps.append(crp)
    return state, crps


def accepted(puf, crp, state):
    return reproduce(puf, crp.challenge, crp.helper, state) == crp.key


def real_chips(folder):
    cold = np.load(folder / "stm32f401-cold.npy")
    for name in ("stm32f401", "23lc1024"):
        chips, own, others, counts = np.load(folder / f"{name}.npy"), [], [], []
        for number, reads in enumerate(chips):
            state, crps = enrolled(RecordedPuf(reads[:5]), None)
            later = [*reads[5:], *(cold[number] if name == "stm32f401" and number < len(cold) else [])]
            own += [accepted(RecordedPuf(read), crp, state) for read in later for crp in crps]
            strangers = np.concatenate(np.delete(chips, number, axis=0))
            others += [accepted(RecordedPuf(read), crp, state) for read in strangers for crp in crps[:4]]
            counts.append(len(crps))
        print(f"{name}: {min(counts)} CRPs or more; own reads accepted {sum(own)}/{len(own)},", end=" ")
        print(f"other chips' {sum(others)}/{len(others)}")


def model(enrolled_at, used_at, attempts):
    rejected, seconds = 0, 0.0
    for seed in range(10):
        state, crps = enrolled(RecordedPuf(open_puf(f"sram:{seed}:{enrolled_at}").read(0, 16384, 5)), 10)
        puf = open_puf(f"sram:{seed}:{used_at}")
        started = time.process_time()
        rejected += sum(not accepted(puf, crps[attempt % 10], state) for attempt in range(attempts // 10))
        seconds += time.process_time() - started
    print(f"SRAM model, five reads at {enrolled_at:.0%} bit errors, used at {used_at:.0%}:", end=" ")
    print(f"{rejected}/{attempts} rejected, {seconds / attempts * 1e3:.2f} ms of CPU each")


def scaling(nodes, rounds=200):
    with tempfile.TemporaryDirectory() as folder:
        sides = []
        for count in (10, nodes):
            store = VerifierStore(Path(folder, str(len(sides))), create=True)
            fill(store, count - 1)
            sides.append((count, store, enroll_into("node", open_puf("sram:1"), store, rounds).node_id, [], []))
        for _ in range(rounds):
            for _, store, node_id, by_crp, by_ticket in sides:
                ticket, started = new_ticket(), time.process_time()
                assert store.spend(node_id, store.challenge(node_id), ticket)
                between = time.process_time()
                assert store.spend(*store.find_ticket(ticket.id), new_ticket())
                by_ticket.append(time.process_time() - between)
                by_crp.append(between - started)
        medians = [[statistics.median(times) * 1e3 for times in side[3:]] for side in sides]
        for (count, store, *_), (crp_ms, ticket_ms) in zip(sides, medians, strict=True):
            print(f"{count:,} nodes: finding and spending a CRP {crp_ms:.2f} ms of CPU, a ticket {ticket_ms:.2f}")
            store.close()
        print(f"ratios: {medians[1][0] / medians[0][0]:.2f}, {medians[1][1] / medians[0][1]:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=Path("../shared"))
    parser.add_argument("--attempts", type=int, default=10_000)
    parser.add_argument("--nodes", type=int, default=100_000)
    arguments = parser.parse_args()
    real_chips(arguments.shared / "data/sram")
    started = time.process_time()
    enrolled(open_puf("sram:1"), 4)
    print(f"enrolling a model with 4 CRPs: {(time.process_time() - started) * 1e3:.0f} ms of CPU")
    for enrolled_at, used_at in ((0.08, 0.08), (0.05, 0.10), (0.05, 0.15)):
        model(enrolled_at, used_at, arguments.attempts)
    scaling(arguments.nodes)


if __name__ == "__main__":
    main()
