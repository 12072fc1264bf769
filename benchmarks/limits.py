"""What refusing input costs the controller in memory, beside one message of the largest size.

The figure is the rise of the peak resident size over several rounds. Exits with status 1 if
a case is not refused, or costs over half as much again as the baseline. Needs Linux.

    python -m benchmarks.limits
"""

import re
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import grpc

from controlplane.runtime.config import Limits
from edgemarket._connection import method_path
from edgemarket.v1 import marketplace_pb2, offload_pb2
from tests.security.world import POOLS, Guarded

MIB = 2**20
LIMITS = Limits()
LARGEST = LIMITS.message_mib * MIB
USERS = method_path(offload_pb2.PutUsersRequest())
PRICES = method_path(marketplace_pb2.GetPricesRequest())
SERVICE = method_path(marketplace_pb2.GetServiceRequest())
WATCH = method_path(marketplace_pb2.WatchPricesRequest())
HEALTH = "/grpc.health.v1.Health/Check"
GZIP = grpc.Compression.Gzip
ALLOWANCE = 1.5
SETTLE_S = 1
OFTEN = {"rounds": 50}


def megabytes(pid, field):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(rf"{field}:\s+(\d+)", status)[1]) * 1024 / 1e6


def outcome(stream):
    try:
        next(stream)
    except grpc.RpcError as error:
        return error.code().name
    return "OK"


def measure(controller, path, payload, secret, at_once=1, rounds=3, **options):
    """The status codes, the rise in MB at its peak and once it is over, and a round's seconds."""
    pid, codes = controller.popen.pid, Counter()
    Path(f"/proc/{pid}/clear_refs").write_text("5")  # Resets the peak.
    before_mb, started = megabytes(pid, "VmRSS"), time.monotonic()
    for _ in range(rounds):
        streams = [controller.open(path, payload, secret, **options) for _ in range(at_once)]
        codes.update(map(outcome, streams))
    seconds = (time.monotonic() - started) / rounds
    time.sleep(SETTLE_S)
    return codes, megabytes(pid, "VmHWM") - before_mb, megabytes(pid, "VmRSS") - before_mb, seconds


def cases():
    """By name: the limits, the method, the payload, whether to send a token, and options."""
    huge, empty_users = bytes(16 * LARGEST), b"\x1a\x00" * (LARGEST // 2)
    padded = b"\x7a\xfb\xff\xff\x07" + bytes(LARGEST - 5)  # One unknown field, of all the rest.
    return {
        "baseline: 16 MiB, accepted": ({}, PRICES, padded, True, OFTEN),
        "256 MiB": ({}, USERS, huge, True, {}),
        "256 MiB, no token": ({}, USERS, huge, False, {}),
        "256 MiB to the health service": ({}, HEALTH, huge, False, {}),
        "256 MiB under gzip": ({}, USERS, huge, True, {"compression": GZIP}),
        "256 MiB under gzip, no token": ({}, USERS, huge, False, {"compression": GZIP}),
        "20 × 16 MiB at once, no token": ({}, USERS, padded, False, {"at_once": 20}),
        "8 million list entries in 16 MiB": ({}, USERS, empty_users, True, OFTEN),
        "16 MiB about an unknown service": ({}, SERVICE, padded, True, OFTEN),
        "3,000 calls over the rate": ({"calls_per_s": 0.01}, PRICES, b"", True, {"rounds": 3000}),
        "3,000 streams over the limit": ({"streams": 1}, WATCH, b"", True, {"rounds": 3000}),
    }


def main():
    baseline_mb, failed = None, False
    for name, (limits, path, payload, has_token, options) in cases().items():
        # A fresh controller each time, or a case would reuse the memory that the last one freed.
        with (
            tempfile.TemporaryDirectory() as folder,
            Guarded(folder, POOLS[:1], limits=limits) as controller,
        ):
            controller.wait_until_ready()
            held = controller.open(WATCH, b"", controller.token)
            next(held)
            secret = controller.token if has_token else None
            found = measure(controller, path, payload, secret, **options)
            held.cancel()
        codes, rise_mb, kept_mb, seconds = found
        if baseline_mb is None:
            baseline_mb, failed = rise_mb, set(codes) != {"OK"}
        else:
            failed |= "OK" in codes or rise_mb > ALLOWANCE * baseline_mb
        memory = f"peak {rise_mb:5.1f} MB, {rise_mb / baseline_mb:4.2f} ×; after {kept_mb:5.1f} MB"
        print(f"{name:34} {memory} {seconds:7.3f} s  {' '.join(codes)}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
