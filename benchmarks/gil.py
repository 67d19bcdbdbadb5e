"""How much of a job's CPU time is spent under Python's global lock, by sampling. POSIX only.

A timer of CPU time interrupts whichever thread is running. The handler is machine code, so it runs
at once in that thread, and asks Python whether the thread holds the lock.
"""

import ctypes
import signal
import threading

import numba
import numpy as np

INTERVAL = 1e-3
"""In seconds of CPU time. The system may round it up to its own tick."""

_libc = ctypes.CDLL(None)
_libc.signal.argtypes = ctypes.c_int, ctypes.c_void_p
_this_thread = ctypes.CFUNCTYPE(ctypes.c_ulong)(("pthread_self", _libc))
_holds_the_lock = ctypes.CFUNCTYPE(ctypes.c_int)(("PyGILState_Check", ctypes.pythonapi))
_POINTER = ctypes.POINTER(ctypes.c_int64)
_memmove = ctypes.CFUNCTYPE(_POINTER, *[ctypes.c_size_t] * 3)(("memmove", _libc))


def workers_share(call, fewest_samples=3000):
    """The share of all CPU time in which a thread other than the caller's holds the lock."""
    samples = np.zeros(2, np.int64)  # all, and those of workers that hold it
    address = samples.ctypes.data
    caller = np.uint64(threading.get_ident())

    @numba.cfunc("void(intc)")
    def count(_):
        counts = _memmove(address, address, 0)  # it only turns the address into a pointer
        counts[0] += 1
        if _holds_the_lock() and _this_thread() != caller:
            counts[1] += 1

    _libc.signal(signal.SIGPROF, count.address)
    signal.setitimer(signal.ITIMER_PROF, INTERVAL, INTERVAL)
    try:
        while samples[0] < fewest_samples:
            call()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, signal.SIG_IGN)
    return samples[1] / samples[0]
