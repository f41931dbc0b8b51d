"""Data to try: a simulated plant, the paper's systems, and public benchmarks.

The loaders read the folder named by ``METAMSS_DATA``, and download what is not there.
"""

from .heater import make_air_heater
from .public import (
    load_cascaded_tanks,
    load_coupled_drives,
    load_eeg_eye_state,
    load_emps,
    load_f16,
    load_f16_levels,
    load_silverbox,
    load_steam_generator,
    load_wiener_hammerstein,
)
from .systems import make_system

__all__ = [
    "load_cascaded_tanks",
    "load_coupled_drives",
    "load_eeg_eye_state",
    "load_emps",
    "load_f16",
    "load_f16_levels",
    "load_silverbox",
    "load_steam_generator",
    "load_wiener_hammerstein",
    "make_air_heater",
    "make_system",
]
