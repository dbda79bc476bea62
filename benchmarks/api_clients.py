"""For `readers`: ADDRESS CLIENTS SECONDS PATH... Prints, as JSON, what clients that ask in a loop saw."""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from itertools import cycle, islice

STREAMS = ("/v1/stream", "/ui/feed")


def ask(address, path, end):
    """How long each answer took; None for a failure."""
    times = []
    while (began := time.monotonic()) < end:
        try:
            with closing(HTTPConnection(address, timeout=120)) as connection:
                connection.request("GET", path)
                response = connection.getresponse()
                if path in STREAMS:
                    while response.read1() and time.monotonic() < end:
                        pass
                else:
                    response.read()
            times.append(time.monotonic() - began if response.status == 200 else None)
        except (OSError, HTTPException):
            times.append(None)
        if path == "/v1/health":
            time.sleep(0.1)
    return times


def main():
    address, clients, seconds, *paths = sys.argv[1:]
    end, paths = time.monotonic() + float(seconds), ["/v1/health", *islice(cycle(paths), int(clients))]
    with ThreadPoolExecutor(len(paths)) as pool:
        health, *others = pool.map(lambda path: ask(address, path, end), paths)
    print(json.dumps({"health": health, "answers": [took for times in others for took in times]}))


if __name__ == "__main__":
    main()
