"""PUF and resumed handshakes beside an in-memory TLS 1.3 handshake, in CPU time for both sides together.

"Authentication" is the opening with its PUF read and look-ups, Alice's two writes of her tickets, and Bob's
transaction, with both stores on disk. Like TLS's figure it has no modem in it. "Probing" is all that the two state
machines do in the rest of a one-byte link on sim-office: measuring, estimating, reconciling and sealing.
"""

import datetime
import io
import os
import ssl
import statistics
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from bench_puf import fill
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from sdrskg import enroll, load_profile, open_puf
from sdrskg.auth import NodeState, Ticket, VerifierStore
from sdrskg.lab.links.simulation import Party, run_link
from sdrskg.link import Alice, Bob, Station, messages
from sdrskg.link.opening import Answerer, Caller
from sdrskg.link.terms import terms_of
from sdrskg.link.timing import Timing
from sdrskg.radio.simulated import Air

RUNS = 21
LINKS = 5
PROFILE = load_profile("sim-office")
PUF = open_puf("sram:1")


def median_ms(action):
    seconds = []
    for _ in range(RUNS):
        started = time.process_time()
        action()
        seconds.append(time.process_time() - started)
    return 1e3 * statistics.median(seconds)


def authenticate(state, store, resume):
    timing = Timing.of(PROFILE, 0)
    terms = terms_of(PROFILE.link, timing)
    caller, answerer = Caller(state, PUF, terms, timing, False, os.urandom), Answerer(store, terms, False, os.urandom)
    opened = None
    while opened is None:
        (opening,) = caller.poll(0, 0)
        opened = caller.hear(messages.decode(answerer.answer(messages.decode(opening.payload))))
    attempt, ticket = answerer.find(opened.keys.label), Ticket(os.urandom(16), os.urandom(32))
    state.spend(ticket, opened.credential)
    assert store.spend(attempt.node_id, attempt.credential, ticket)
    state.confirm_ticket(ticket if resume else Ticket(os.urandom(16), bytes(32)))  # one that Bob will not know


class Meter:
    """A state machine, with its CPU time and the messages that it sends."""

    def __init__(self, machine):
        self._machine, self.seconds, self.sent = machine, 0.0, []

    def __getattr__(self, name):
        return getattr(self._machine, name)

    def hear(self, frame):
        self._timed(self._machine.hear, frame)

    def poll(self, now, earliest):
        frames = self._timed(self._machine.poll, now, earliest)
        self.sent += [(messages.kind_of(frame.payload), len(frame.payload) + len(frame.side)) for frame in frames]
        return frames

    def _timed(self, method, *arguments):
        started = time.process_time()
        result = method(*arguments)
        self.seconds += time.process_time() - started
        return result


def whole_link(state, store, resume, seed):
    """Round trips and bytes without probes, then the probes' bytes, and the machines' CPU time in ms."""
    if not resume:
        state.keep_tickets(())
    air = Air(PROFILE, seed)
    stations = [Station(air.radio(name), PROFILE) for name in ("alice", "bob")]
    latency = stations[0].radio.latency_samples
    meters = [Meter(Alice(PROFILE, latency, state, PUF, io.BytesIO(b"!"))), Meter(Bob(PROFILE, latency, store))]
    run_link(*map(Party, stations, meters))
    assert [store.take(message) for message in store.waiting()] == [b"!"]
    sent, probes = meters[0].sent + meters[1].sent, (messages.Probe, messages.ProbeReply)
    return (
        sum(kind not in probes for kind, _ in meters[1].sent),
        sum(size for kind, size in sent if kind not in probes),
        sum(size for kind, size in sent if kind in probes),
        1e3 * sum(meter.seconds for meter in meters),
    )


def tls_contexts(folder):
    """Mutual authentication with P-256 certificates, as in EAP-TLS."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=peer")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).sign(
        key, hashes.SHA256()
    )
    pem, path = serialization.Encoding.PEM, folder / "peer.pem"
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + private)
    contexts = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    for context in contexts:
        context.minimum_version, context.check_hostname = ssl.TLSVersion.TLSv1_3, False
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_cert_chain(path)
        context.load_verify_locations(path)
    contexts[1].num_tickets = 0
    return contexts


def tls_handshake(client_context, server_context):
    """Round trips and bytes until one byte is delivered and acknowledged."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client, server = client_context.wrap_bio(down, up), server_context.wrap_bio(up, down, server_side=True)
    round_trips = sent = 0
    while True:
        try:
            client.do_handshake()
            client.write(b"!")
        except ssl.SSLWantReadError:
            pass
        round_trips, sent = round_trips + 1, sent + up.pending
        try:
            server.write(server.read(1))
            return round_trips, sent + down.pending
        except ssl.SSLWantReadError:
            sent += down.pending


def main(folder):
    enroll("node", PUF, folder / "node", folder / "verifier", 2 * RUNS + LINKS + 6)
    with NodeState(folder / "node") as state, VerifierStore(folder / "verifier") as store:
        whole_link(state, store, False, 0)
        links = [
            list(
                map(
                    statistics.median,
                    zip(*(whole_link(state, store, resume, seed) for seed in range(LINKS)), strict=True),
                )
            )
            for resume in (False, True)
        ]
        times, nodes = [], 1
        for wanted in (10, 100_000):
            fill(store, wanted - nodes)
            nodes = wanted
            state.keep_tickets(())
            times.append(
                [median_ms(lambda resume=resume: authenticate(state, store, resume)) for resume in (False, True)]
            )
    contexts = tls_contexts(folder)
    tls_ms = median_ms(lambda: tls_handshake(*contexts))
    print(f"{'':9}{'round trips':>12}{'bytes':>7}{'authentication':>16}{'/ TLS':>7}{'100,000 / 10 nodes':>20}  probing")
    for name, (trips, size, probe_bytes, link_ms), few, many in zip(("PUF", "resumed"), links, *times, strict=True):
        print(
            f"{name:9}{trips:12}{size:7}{few:13.2f} ms{few / tls_ms:7.2f}{many / few:20.2f}"
            f"  {probe_bytes} bytes, {link_ms - few:.0f} ms"
        )
    print("{:9}{:12}{:7}{:13.2f} ms".format("TLS 1.3", *tls_handshake(*contexts), tls_ms))
    print("targets: authentication under 10 ms, and at most 2 for 100,000 / 10 nodes")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
