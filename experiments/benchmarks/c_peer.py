"""Compiles and calls c_peer.c. It needs a C compiler and glibc's vector maths."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import jaxqueue as jq

_FLAGS = ["-Ofast", "-march=native", "-mprefer-vector-width=512", "-fPIC"]


@functools.cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        code, shared = Path(folder, "peer.o"), Path(folder, "peer.so")
        subprocess.run(["cc", *_FLAGS, "-c", Path(__file__).with_suffix(".c"), "-o", code], check=True)
        if b"_ZGV" not in code.read_bytes():
            raise RuntimeError("The compiler did not vectorise exp and log, so this would be no limit.")
        # Linked without -Ofast, which would change the floating-point mode of the whole process.
        subprocess.run(["cc", "-shared", code, "-o", shared, "-lmvec", "-lm"], check=True)
        return ctypes.CDLL(str(shared))


def sums(queue: jq.Queue, price: float, replications: int, warmup: int, customers: int) -> np.ndarray:
    """Each replication's total time and its derivative in the price."""
    model = (queue.arrival_rate, queue.joining.theta1, queue.joining.theta2, queue.service.mean, price)
    out = np.empty((-(-replications // 64) * 64, 2))
    counts = map(ctypes.c_int64, (len(out), warmup, customers))
    _library().sums(*(ctypes.c_double(float(x)) for x in model), *counts, ctypes.c_void_p(out.ctypes.data))
    return out[:replications]
