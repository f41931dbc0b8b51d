"""Check and time a GPU, and write each part's tables into docs/gpu.md.

Each part has a process of its own, which is ended after the limit. What it had printed is kept.
This file imports nothing of the library, since the kit may have to bring what that needs.
"""

import argparse
import os
import signal
import subprocess
import sys
import threading
import time

from ..manual.page import with_section
from . import kit

PAGE = kit.ROOT / "docs/gpu.md"
PARTS = "checks", "sanitizer", "fits", "kernels", "peers", "more", "official", "plants", "threads"


def run(part, rehearsal, minutes, environment):
    """Run a part and show what it prints. Returns that text, and whether the part passed."""
    command = [sys.executable, "-u", "-m", f"{__package__}.parts", part, *["rehearsal"] * rehearsal]
    options = {"cwd": kit.ROOT, "env": environment, "text": True, "start_new_session": True}
    began, lines = time.perf_counter(), []
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options
    ) as process:
        limit = threading.Timer(60 * minutes, os.killpg, [process.pid, signal.SIGKILL])
        limit.start()
        try:
            for line in process.stdout:
                print(line, end="", flush=True)
                lines.append(line)
            process.wait()  # before its input closes, which would end it
        finally:
            limit.cancel()
    took = f"{(time.perf_counter() - began) / 60:.1f} min"
    ending = {0: "took", -signal.SIGKILL: "**was cut short** after"}
    note = f"`{part}` {ending.get(process.returncode, '**failed** after')} {took}"
    print(note, flush=True)
    machine, *tables = lines or ["an unknown machine"]
    text = f"{''.join(tables)}\n<sub>{note} on {machine.strip()}.</sub>" if tables else ""
    return text, process.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--rehearse", action="store_true", help="tiny, on the CPU; writes nothing")
    parser.add_argument("--minutes", type=float, default=9, help="the limit for each part")
    parser.add_argument("--pack", metavar="PYTHON", help="make a kit for that version, as in 3.12")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}")
    if options.pack:
        return kit.pack(options.pack)
    failed, environment = [], kit.environment()
    for part in options.parts or PARTS:
        text, passed = run(part, options.rehearse, options.minutes, environment)
        failed += [] if passed else [part]
        if text and not options.rehearse:
            PAGE.write_text(with_section(PAGE.read_text("utf-8"), part, text), "utf-8")
    return f"These parts did not pass: {', '.join(failed)}." if failed else None


if __name__ == "__main__":
    sys.exit(main())
