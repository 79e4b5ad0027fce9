"""A sweep of 200 points on one worker and on two, as whole commands. It needs two idle cores.

It also kills a third run half-way, and checks that finishing it repeats no point and gives the same table.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TARGET = 1.6
SNRS_DB = [15, 20, 25, 30]


def command(file: Path, out: Path, workers: int) -> list[str]:
    return [sys.executable, "-m", "sdrskg", "sweep", str(file), "--out", str(out), "--workers", str(workers), "--json"]


def seconds(file: Path, out: Path, workers: int) -> float:
    started = time.perf_counter()
    subprocess.run(command(file, out, workers), check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def finished(out: Path) -> int:
    path = out / "progress.jsonl"
    return max(path.read_bytes().count(b"\n") - 1, 0) if path.exists() else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=200)
    seeds = max(parser.parse_args().points // len(SNRS_DB), 1)
    points = seeds * len(SNRS_DB)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        file, warm_up = folder / "sweep.toml", folder / "warm-up.toml"
        file.write_text(f"seeds = {seeds}\n[grid]\nchannel.snr_db = {SNRS_DB}\n")
        warm_up.write_text("seeds = 1\n[grid]\nchannel.snr_db = 25\n")
        seconds(warm_up, folder / "warm-up", 1)  # compiles the kernels, if need be
        one, two = (seconds(file, folder / str(workers), workers) for workers in (1, 2))

        killed = folder / "killed"
        with subprocess.Popen(command(file, killed, 2), stdout=subprocess.DEVNULL) as process:
            while finished(killed) < points // 2 and process.poll() is None:
                time.sleep(0.05)
            process.kill()
        before = finished(killed)
        resumed = json.loads(subprocess.check_output(command(file, killed, 2)))["resumed_points"]
        repeated = max(before - resumed, finished(killed) - points)
        same = len({(folder / name / "results.csv").read_bytes() for name in ("1", "2", "killed")}) == 1
    print(f"{points} points: {one:.1f} s on one worker, {two:.1f} s on two: {one / two:.2f} times (target {TARGET})")
    print(f"killed after {before} points: {repeated} repeated; the three tables {'are equal' if same else 'DIFFER'}")
    return 0 if one / two >= TARGET and same and not repeated else 1


if __name__ == "__main__":
    sys.exit(main())
