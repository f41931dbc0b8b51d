"""Measure the tables of docs/benchmarks.md, and write each into the page as it is finished."""

import argparse
import contextlib
import io
import os
import time

from ..common import hardware
from . import real, simulated, timings, vibration
from .page import PAGE, with_section

SECTIONS = {
    section.__name__: section
    for section in (
        *(real.plants, real.public, real.eeg, vibration.f16, vibration.modes),
        *(simulated.structures, simulated.hard, simulated.logs, simulated.states),
        *(simulated.control, simulated.labels, timings.speed),
    )
}


def main(names):
    for name in names:
        print(f"{name}: ", end="", flush=True)
        began = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            SECTIONS[name]()
        took = f"{(time.perf_counter() - began) / 60:.1f} min"
        note = f"\n<sub>`{name}` took {took} on {hardware()}.</sub>"
        page = with_section(PAGE.read_text("utf-8"), name, printed.getvalue() + note)
        PAGE.write_text(page, "utf-8")
        print(took)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}")
    if "plants" in names and "METAMSS_DATA" not in os.environ:
        print("plants: left as it is, since METAMSS_DATA names no folder with those records")
        names.remove("plants")
    main(names)
