import os
import subprocess
import sys

import pytest

INTERRUPTED_IN_A_WORKER = """
import signal, threading, time
from jaxqueue._parallel.workers import spread
signal.signal(signal.SIGINT, signal.default_int_handler)

def work(job, report):
    time.sleep(0.3)
    signal.pthread_kill(threading.get_ident(), signal.SIGINT)
    for _ in range(400):
        time.sleep(0.05)
        report(0)
    print("finished")

try:
    spread(work, [0], request=None, label="Working", progress=False)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_an_interrupt_that_reaches_a_worker_stops_its_job():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED_IN_A_WORKER], capture_output=True, text=True)
    assert done.stdout.split() == ["interrupted"]
