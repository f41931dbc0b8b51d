"""Run one part. The first line printed names the machine, and the tables follow."""

import os
import signal
import sys
import threading

import torch

from ..common import hardware
from . import checks, fits, kernels, rivals
from .bench import Bench

PARTS = {
    part.__name__: part
    for part in (
        *(checks.checks, checks.sanitizer, fits.fits, kernels.kernels, rivals.peers),
        *(fits.more, fits.official, fits.plants, rivals.threads),
    )
}


def _end_with_the_command():
    """Leave nothing running on the GPU once the command has gone, which closes this one's input."""
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    if os.getsid(0) == os.getpid():
        threading.Thread(target=_end_with_the_command, daemon=True).start()
    name, *rehearsal = sys.argv[1:]
    if not (rehearsal or name == "threads" or torch.cuda.is_available()):
        sys.exit("PyTorch sees no GPU. Pass --rehearse to try the parts on the CPU.")
    print(hardware())
    sys.exit(PARTS[name](Bench(bool(rehearsal))))
