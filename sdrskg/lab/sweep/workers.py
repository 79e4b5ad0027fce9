"""Running points on local processes or on a Dask cluster. Both give measurements as they finish."""

import itertools
import logging
import multiprocessing
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection
from typing import Any

from sdrskg.errors import InputError, SdrskgError
from sdrskg.lab.sweep.point import Measurement, Point, measure

Runner = Callable[[Iterable[Point]], Generator[Measurement, None, None]]

MOST_WORKERS = 1024
CONNECT_S = 10
_QUEUED_ON_CLUSTER = 2048
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[\da-fA-F:.]+\]):(?P<port>\d{1,5})/?", re.ASCII)
_GO_ON = "run the same command again to go on"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(workers: int, points: Iterable[Point]) -> Generator[Measurement, None, None]:
    if workers == 1:
        yield from map(measure, points)
        return
    context = multiprocessing.get_context("spawn")  # a fork would copy the progress bar's thread and the journal's lock
    lifeline, held_end = context.Pipe(duplex=False)
    pool = futures.ProcessPoolExecutor(workers, context, _serve_while, (lifeline,))
    waiting = iter(points)
    try:
        with _interrupts_held():
            running = {pool.submit(measure, point) for point in itertools.islice(waiting, 2 * workers)}
        while running:
            finished, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
            yield from (future.result() for future in finished)
            running |= {pool.submit(measure, point) for point in itertools.islice(waiting, len(finished))}
    except BrokenProcessPool:
        raise SdrskgError(f"a worker died, perhaps for want of memory; lower --workers or {_GO_ON}") from None
    finally:
        held_end.close()
        pool.shutdown()
        lifeline.close()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers started meanwhile inherit this, so Ctrl-C cannot end their imports with a traceback."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve_while(lifeline: Connection) -> None:
    """A worker ends at once when the other end of this pipe closes, as it does even if the sweep is killed."""

    def watch() -> None:
        multiprocessing.connection.wait([lifeline])
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def dask_runner(address: str) -> Iterator[Runner]:
    """Connect to a scheduler that the user has started."""
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match["port"]) < 2**16:
        raise InputError(f"{address[:80]!r} is not a scheduler's address; give --dask tcp://HOST:PORT")
    try:
        import distributed
    except ImportError:
        raise InputError("--dask needs Dask; install it with: pip install 'dask[distributed]'") from None
    try:
        client = distributed.Client(address.rstrip("/"), timeout=CONNECT_S, set_as_default=False)
    except (OSError, TypeError) as error:  # the second is for a TLS address without certificates
        cause = "no Dask scheduler answers" if isinstance(error, OSError) else "Dask has no certificates for TLS"
        raise InputError(f"{cause} at {address}; start one, check the address, or leave out --dask") from None
    with ExitStack() as stack:
        # Dask logs a lost scheduler with three tracebacks, and the error below says it in one line.
        chatter = logging.getLogger("distributed.client")
        stack.callback(chatter.setLevel, chatter.level)
        chatter.setLevel(logging.CRITICAL)
        stack.enter_context(client)
        try:
            client.wait_for_workers(1, timeout=CONNECT_S)
        except TimeoutError:
            raise InputError(f"the scheduler at {address} has no workers; start one with 'dask worker'") from None
        yield lambda points: _run_on_cluster(client, points)


def _run_on_cluster(client: Any, points: Iterable[Point]) -> Generator[Measurement, None, None]:
    import distributed

    waiting, running = iter(points), distributed.as_completed(loop=client.loop)
    try:
        running.update(client.map(measure, list(itertools.islice(waiting, _QUEUED_ON_CLUSTER)), pure=False))
        for future in running:
            yield future.result()
            running.update([client.submit(measure, point, pure=False) for point in itertools.islice(waiting, 1)])
    except SdrskgError:
        raise
    except Exception as error:  # Dask has many, and passes on those of a worker that lacks this package
        raise SdrskgError(
            f"the cluster failed ({type(error).__name__}); check that it is up and that its scheduler and workers "
            f"have this release of sdrskg, then {_GO_ON}"
        ) from error
