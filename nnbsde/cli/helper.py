"""`python -m nnbsde.cli.helper`: a further process of a run, which its first process starts.

It gets the job itself and not the command line, which may be a whole sweep's or a launcher's.
"""

import os
import pickle
import signal
import sys
import threading
import warnings
from functools import partial
from pathlib import Path

from nnbsde.errors import NnbsdeError
from nnbsde.runtime.startup import collector_paused


def main() -> int:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the first process's to report
    warnings.simplefilter("ignore")  # and so are these
    ready = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a user's problem may print
    config, overrides, folder = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_the_first_process, daemon=True).start()
    with collector_paused():
        from nnbsde.cli.request import read_request
        from nnbsde.cli.training import train
    on_ready = partial(os.write, ready, b"\n")
    try:
        train(read_request(config, overrides), Path(folder), on_ready=on_ready)
    except NnbsdeError:  # the first process meets it too, or hears that this one has stopped
        return 1
    return 0


def _end_with_the_first_process() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when that closes the pipe, or dies
    os._exit(1)


if __name__ == "__main__":
    sys.exit(main())
