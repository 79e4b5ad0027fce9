"""The live link: how soon SEALED becomes plaintext, how often a file arrives, and how fast the command starts.

python tools/bench_link.py [latency] [delivery] [startup]
"""

import io
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from sdrskg import load_profile, simulate_link
from sdrskg.auth import VerifierStore, enroll_into, open_puf
from sdrskg.lab.links.demo import GREETING
from sdrskg.lab.links.simulation import Party, run_link
from sdrskg.link import Alice, Bob, Station
from sdrskg.link.messages import Sealed, kind_of
from sdrskg.radio.simulated import Air

LATENCY_LINKS = 200
DELIVERY_SEEDS = 50


class Stopwatch:
    """A radio and an observer: it times from a block's arrival until Bob has dealt with the SEALED in it."""

    def __init__(self, radio, store):
        self._radio, self._store = radio, store
        self.seconds = []

    def __getattr__(self, name):
        return getattr(self._radio, name)

    def receive(self, until):
        block = self._radio.receive(until)
        self._arrived = time.thread_time()
        return block

    def heard(self, frame):
        elapsed = time.thread_time() - self._arrived
        if kind_of(frame.payload) is Sealed and [self._store.take(message) for message in self._store.waiting()]:
            self.seconds.append(elapsed)

    def sent(self, frame, start):
        pass


def latency():
    """The whole frame is demodulated inside the measured time. The store is in memory, so no disk is waited for."""
    profile, store, puf = load_profile("sim-office"), VerifierStore(None), open_puf("sram:1")
    air, state = Air(profile, 0), enroll_into("node", puf, store, 8)
    watch = Stopwatch(air.radio("bob"), store)
    node = Station(air.radio("alice"), profile)
    verifier = Party(Station(watch, profile, [watch]), Bob(profile, watch.latency_samples, store))
    for _ in range(LATENCY_LINKS + 1):
        run_link(Party(node, Alice(profile, watch.latency_samples, state, puf, io.BytesIO(GREETING))), verifier)
    median, worst = 1e3 * np.percentile(watch.seconds[1:], [50, 99])
    print(f"SEALED's last sample to plaintext, {len(watch.seconds) - 1} links on sim-office, CPU time:")
    print(f"  median {median:.2f} ms (target 2), 99th percentile {worst:.2f} ms (target 5)")


def delivery():
    content = random.randbytes(100_000)
    for profile in ("sim-office", "sim-paper"):
        results = [simulate_link(content, profile=profile, seed=seed, eve=False) for seed in range(DELIVERY_SEEDS)]
        sessions = [result.sessions[0] for result in results]
        print(
            f"{profile}: 100 kB intact on {sum(result.received == content for result in results)} of {len(results)}"
            f" seeds; median {statistics.median(session.own.probes for session in sessions):.0f} probes and"
            f" {statistics.median(session.air_seconds for session in sessions):.1f} s on the air;"
            f" {sum(session.own.failed_reconciliations for session in sessions)} reconciliations retried"
        )


def startup():
    with tempfile.TemporaryDirectory() as cache:
        for name, arguments, runs, target_s in [
            ("first demo", ["demo"], 1, 45),
            ("warm demo", ["demo"], 7, 3),
            ("--help", ["--help"], 7, 0.3),
        ]:
            seconds, megabytes = np.median([whole_process(arguments, cache) for _ in range(runs)], axis=0)
            print(f"{name}: {seconds:.2f} s (target {target_s}), {megabytes:.0f} MB")


def whole_process(arguments, cache):
    started = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    with subprocess.Popen([sys.executable, "-m", "sdrskg", *arguments], env=environment, **quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"sdrskg {arguments[0]} failed")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


if __name__ == "__main__":
    parts = {part.__name__: part for part in (startup, latency, delivery)}
    for name in sys.argv[1:] or parts:
        parts[name]()
