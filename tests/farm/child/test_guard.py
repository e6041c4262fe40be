from pathlib import Path

import farm

CHILDREN = """
import multiprocessing, os, signal, subprocess, time

def f(symbols, x):
    os.kill(os.getpid(), signal.SIGTERM)  # as SLURM does to every process of a step
    program = subprocess.Popen(["sleep", "30"])
    forked = multiprocessing.get_context("fork").Process(target=time.sleep, args=(30,))
    forked.start()
    time.sleep(0.5)
    program.terminate()
    forked.terminate()
    forked.join(5)
    ignored = subprocess.check_output(["grep", "SigIgn", "/proc/self/status"]).split()[1]
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        assert not int(ignored, 16) >> (number - 1) & 1
    return float(program.wait(5) + forked.exitcode)
"""


def test_an_engine_disregards_signals_but_its_programs_do_not():
    Path("children.py").write_text(CHILDREN)
    engine = {"name": "python", "function": "children.py:f"}
    with farm.Farm(farm.System("X", [[0.0]]), engine, retries=0) as workers:
        assert workers.submit([[0.0]], gradients=False).result().energy == -30
