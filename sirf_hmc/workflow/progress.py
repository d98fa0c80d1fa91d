"""The progress bar."""

import threading

from tqdm import tqdm


class Bar(tqdm):
    """Even when disabled, tqdm's own lock fixes multiprocessing's start method, and leaks from stopped workers."""

    monitor_interval = 0  # its watching thread would outlive the run


Bar.set_lock(threading.RLock())
