"""A process that imports NumPy once, and then forks a guard for each of many local workers.

A request comes on its standard input, a socket. It has the guard's channel, lifeline, output and
pipe for news as descriptors, and its scratch folder, cores and environment as JSON.
"""

from __future__ import annotations

import importlib
import json
import os
import signal
import socket
from typing import Callable, NoReturn

LONGEST_REQUEST = 2**16


def serve_forks(start: Callable[[int, str, list[int], int], NoReturn]) -> None:
    """Until the coordinator closes the socket, or dies."""
    importlib.import_module("farm.child.serve")
    requests = socket.socket(fileno=os.dup(0))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # nobody waits for the guards here
    while True:
        text, descriptors, _, _ = socket.recv_fds(requests, LONGEST_REQUEST, 4)
        if not text:
            return
        if os.fork() == 0:
            requests.close()
            channel, lifeline, output, news = descriptors
            scratch, cores, changes = json.loads(text)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            os.setsid()
            for standard, descriptor in enumerate((lifeline, output, output)):
                os.dup2(descriptor, standard)
            os.close(lifeline)
            os.close(output)
            os.write(news, b"%d" % os.getpid())
            os.chdir(scratch)
            os.environ.update(changes)
            start(channel, scratch, cores, news)
        for descriptor in descriptors:
            os.close(descriptor)
