"""Runs a Dask cluster, or a command, in a process that may bind and reach nothing but 127.0.0.1.

Dask's defaults open a status page on every interface, and its in-process transport aims a socket at an outside address
to learn its own. So everything here names its address, and a hook refuses any other before it is used.
"""

import asyncio
import os
import sys

HOST = "127.0.0.1"


def refuse_other_hosts(event, arguments):
    host = HOST
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    if host != HOST:
        print(f"{event} named {host!r}", file=sys.stderr, flush=True)
        os._exit(99)  # Dask would catch an exception and carry on


async def serve():
    """Prints the scheduler's address, and ends when standard input does."""
    from distributed import Scheduler, Worker

    local = {"host": HOST, "protocol": "tcp", "dashboard": False, "dashboard_address": f"{HOST}:0"}
    async with Scheduler(port=0, **local) as scheduler, Worker(scheduler.address, nthreads=2, **local):
        print(scheduler.address, flush=True)
        await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    sys.addaudithook(refuse_other_hosts)
    if sys.argv[1:]:
        from sdrskg.cli import main

        main()
    else:
        asyncio.run(serve())
