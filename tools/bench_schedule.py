"""Speed of the scheduler, and goodput of bit loading against each fixed 802.11 rate.

Example: python tools/bench_schedule.py goodput --profile sim-office --snr-db 15
"""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sdrskg import phy
from sdrskg.link.loading import Loader
from sdrskg.radio.profile import Profile, load_profile
from sdrskg.radio.simulated import Air, SimRadio
from sdrskg.schedule import Setting, knapsack, schedule_frame

FRAME_GAP_SAMPLES = 32
ACKNOWLEDGEMENT = phy.legacy_waveform(phy.with_fcs(bytes(60)), 6)
SETTLE_SAMPLES = 200


def microseconds(call: Callable[[], object], repeats: int = 2000) -> float:
    call()
    start = time.process_time()
    for _ in range(repeats):
        call()
    return (time.process_time() - start) / repeats * 1e6


def speed() -> None:
    rng = np.random.default_rng(0)
    setting = Setting(64, snr_db=10, beta=0.1)
    gains = rng.exponential(size=(1000, 64))
    print(f"one greedy schedule, N = 64   {microseconds(lambda: schedule_frame(gains[0], setting)):7.1f} us (under 50)")
    print(f"  each of 1000 at once        {microseconds(lambda: schedule_frame(gains, setting), 20) / 1000:7.1f} us")
    each_us = microseconds(lambda: schedule_frame(gains, setting, knapsack), 5) / 1000
    print(f"  the same by the knapsack    {each_us:7.1f} us")

    loader = Loader(load_profile("sim-office").link)
    csi = np.fft.fft(rng.normal(size=6) + 1j * rng.normal(size=6), 64)[:52] / np.sqrt(12)
    calls = {
        "observe": lambda: loader.observe(csi, 0.03),
        "observe and data_map": lambda: (loader.observe(csi, 0.03), loader.data_map(1500)),
        "sealed_map": lambda: loader.sealed_map(200, 500),
    }
    for name, call in calls.items():
        print(f"Loader: {name:<22}{microseconds(call):7.1f} us")


def figures() -> None:
    from sdrskg.lab.figures import write_figures

    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        count = len(write_figures(Path(folder)))
        print(f"{count} figures in {time.process_time() - start:.0f} s (under 120)")


def carry(air: Air, sender: SimRadio, listener: SimRadio, waveforms: list[np.ndarray]) -> list[phy.Frame]:
    """Send one burst, and give the frames of it that arrive whole."""
    gap = np.zeros(FRAME_GAP_SAMPLES, np.complex64)
    burst = np.concatenate([part for waveform in waveforms for part in (gap, waveform)])
    end_s = (sender.transmit(burst, 0) + len(burst) + SETTLE_SAMPLES) / sender.front_end.clock_hz
    until = round(end_s * listener.front_end.clock_hz)
    receiver, frames = phy.Receiver(sender.sample_rate_hz), []
    while len((block := listener.receive(until)).samples):
        frames += receiver.push(block.samples)
    return [frame for frame in frames + receiver.flush() if frame.fcs_ok]


def transfer(profile: Profile, seed: int, seconds: float, rate_mbps: int | None) -> Counter[str]:
    """Bursts and acknowledgements at a fixed rate, or with bit loading if there is none.

    Frames count once Bob has them, and an acknowledgement takes the same time whether it arrives or not.
    """
    air, loader, link = Air(profile, seed), Loader(profile.link), profile.link
    alice, bob = air.radio("alice"), air.radio("bob")
    payload = np.random.default_rng(seed).bytes(link.fragment_bytes)
    tally: Counter[str] = Counter()
    for frame in carry(air, bob, alice, [ACKNOWLEDGEMENT]):  # a real link has heard Bob's probes by now
        loader.observe(frame.csi, frame.noise_variance)
    while air.seconds < seconds:
        if rate_mbps:
            waveform = phy.legacy_waveform(phy.with_fcs(payload), rate_mbps)
        else:
            waveform = phy.split_waveform(loader.data_map(len(payload)), payload)
        received = len(carry(air, alice, bob, [waveform] * link.burst_fragments))
        answers = carry(air, bob, alice, [ACKNOWLEDGEMENT])
        if answers and received:
            loader.observe(answers[0].csi, answers[0].noise_variance)
        loader.report(link.burst_fragments, received if answers else 0)
        tally.update(sent=link.burst_fragments, received=received)
    tally["microseconds"] = round(air.seconds * 1e6)
    return tally


def goodput(profile: Profile, seeds: range, seconds: float, rates_mbps: list[int]) -> None:
    print(f"{profile.name} at {profile.channel.snr_db:g} dB, {len(seeds)} seeds of {seconds:g} s")
    results = {}
    for rate_mbps in [*rates_mbps, None]:
        tally = sum((transfer(profile, seed, seconds, rate_mbps) for seed in seeds), Counter())
        results[rate_mbps] = 8 * profile.link.fragment_bytes * tally["received"] / tally["microseconds"]
        name = f"{rate_mbps} Mb/s" if rate_mbps else "bit loading"
        print(f"  {name:<12}{results[rate_mbps]:6.2f} Mbit/s, {1 - tally['received'] / tally['sent']:6.1%} lost")
    loaded = results.pop(None)
    if any(results.values()):
        print(f"  bit loading / best fixed rate = {loaded / max(results.values()):.2f} (at least 1)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=["speed", "goodput", "figures"], help="default: all three")
    parser.add_argument("--profile", default="sim-office")
    parser.add_argument("--snr-db", type=float, nargs="+", default=[15.0])
    parser.add_argument("--rates", type=int, nargs="*", choices=phy.RATES_MBPS, default=list(phy.RATES_MBPS))
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=0.5, help="of air time, for each seed and rate")
    arguments = parser.parse_args()
    if arguments.part in (None, "speed"):
        speed()
    if arguments.part in (None, "goodput"):
        seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
        for snr_db in arguments.snr_db:
            profile = load_profile(arguments.profile).changed({"channel.snr_db": snr_db})
            goodput(profile, seeds, arguments.seconds, arguments.rates)
    if arguments.part in (None, "figures"):
        figures()


if __name__ == "__main__":
    main()
