"""An MPI program: its ranks share a harmonic well's atoms, and note where each of them ran.

`mpi_client.py LEDGER ADDRESS [SECONDS]` speaks i-PI's protocol.
"""

import os
import socket
import struct
import sys
import time

import numpy as np
from mpi4py import MPI

world, (ledger, address, *pause) = MPI.COMM_WORLD, sys.argv[1:]
place = os.uname().nodename, ",".join(map(str, sorted(os.sched_getaffinity(0))))
with open(ledger, "a") as file:
    gpus = os.environ.get("CUDA_VISIBLE_DEVICES", "none")
    file.write(f"{address} {world.size} {' '.join(place)} {gpus} {os.getpid()}\n")


def shared(x):
    """The other ranks nap while they wait, since the tests have fewer cores than ranks."""
    request = world.Ibarrier()
    while not request.Test():
        time.sleep(0.002)
    own = world.bcast(x)[world.rank :: world.size]
    time.sleep(float(*pause or [0]))
    return world.reduce(0.005 * own @ own)


while world.rank:
    shared(None)
line = socket.socket(socket.AF_UNIX)
line.connect(f"/tmp/ipi_{address}")
stream, x = line.makefile("rb"), None
while header := stream.read(12).strip():
    if header == b"STATUS":
        line.sendall((b"READY" if x is None else b"HAVEDATA").ljust(12))
    elif header == b"POSDATA":
        x = np.frombuffer(stream.read(24 * struct.unpack("=18di", stream.read(148))[-1]))
    else:
        body = struct.pack("=di", shared(x), len(x) // 3) + (-0.01 * x).tobytes() + bytes(76)
        line.sendall(b"FORCEREADY  " + body)
        x = None
time.sleep(600)  # like a code that has to be ended
