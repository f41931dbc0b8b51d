"""Run one part. The first line printed names the machine, and the tables follow."""

import sys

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

if __name__ == "__main__":
    name, *rehearsal = sys.argv[1:]
    if not (rehearsal or name == "threads" or torch.cuda.is_available()):
        sys.exit("PyTorch sees no GPU. Pass --rehearse to try the parts on the CPU.")
    print(hardware())
    sys.exit(PARTS[name](Bench(bool(rehearsal))))
