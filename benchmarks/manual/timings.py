"""Speed beside SysIdentPy and fastcan, with nothing else running."""

from .. import logs
from .. import speed as timed_fits


def speed():
    timed_fits.small_systems(runs=3)
    timed_fits.f16()
    timed_fits.large()
    timed_fits.first_call()
    logs.step_times()
