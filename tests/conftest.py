import itertools
import os
import signal
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from metamss_torch import MetaMSS, datasets
from metamss_torch.swarm import runner, steps

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def _interpret_triton():
    """Run Triton's kernels in its interpreter, on CPU tensors."""
    os.environ["TRITON_INTERPRET"] = "1"
    from triton.runtime import interpreter

    patch = interpreter._patch_lang_tensor

    def patched(tensor, *more):
        patch(tensor, *more)
        # Triton 3.6 calls int() on an array of one item, which NumPy 2.5 refuses.
        tensor.__index__ = lambda self: int(self.handle.data.item())

    interpreter._patch_lang_tensor = patched


if find_spec("triton") and not torch.cuda.is_available():
    _interpret_triton()
# PyTorch asks for this before it will run cuBLAS deterministically.
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")

DEVICES = ["cpu", *(f"cuda:{i}" for i in range(torch.cuda.device_count()))]


@pytest.fixture(params=DEVICES)
def device(request):
    """Every device that is present."""
    return torch.device(request.param)


@pytest.fixture(scope="session")
def s4():
    return datasets.make_system("S4", random_state=0)


@pytest.fixture(scope="session")
def s4_search(s4):
    return MetaMSS(4, 4, degree=3, random_state=0).fit(*s4[:2])


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("METAMSS_DATA")
    if not folder or not all(Path(folder, name).exists() for name in datasets.files.SOURCES):
        pytest.skip("METAMSS_DATA does not hold the benchmark files")
    return Path(folder)


@pytest.fixture
def at_step(monkeypatch):
    """Call something at one step of a local search. Returns the count of steps."""

    def arrange(number, action):
        counter, step = itertools.count(1), steps.step

        def counted(*arguments):
            if next(counter) == number:
                action()
            return step(*arguments)

        monkeypatch.setattr(runner, "step", counted)
        return counter

    # A shell's background job starts with Ctrl-C ignored, and these tests send one.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield arrange
    signal.signal(signal.SIGINT, before)
