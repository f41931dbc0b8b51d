"""The benchmarks write into their page."""

import re
import subprocess
import sys

import pytest

from benchmarks.gpu import __main__ as gpu
from benchmarks.gpu import parts
from benchmarks.manual import page
from benchmarks.manual.__main__ import SECTIONS


def test_each_benchmark_has_one_place_in_the_page_and_leaves_the_rest_alone():
    text = page.PAGE.read_text()
    assert sorted(page.sections_in(text)) == sorted(SECTIONS)
    written = page.with_section(text, "speed", "\n### Seconds\n\n| a |\n")
    assert "<!-- speed -->\nSeconds:\n\n| a |\n<!-- /speed -->" in written
    assert written.split("<!-- speed -->")[0] == text.split("<!-- speed -->")[0]
    assert written.split("<!-- /speed -->")[1] == text.split("<!-- /speed -->")[1]


def test_each_part_of_the_gpu_command_has_one_place_in_its_page():
    assert (
        sorted(page.sections_in(gpu.PAGE.read_text())) == sorted(gpu.PARTS) == sorted(parts.PARTS)
    )


@pytest.mark.parametrize(
    ("ending", "note", "passed"),
    [("", "took", True), ("1 / 0", "failed", False), ("time.sleep(60)", "cut short", False)],
)
def test_a_gpu_part_keeps_its_rows_and_says_how_it_ended(ending, note, passed, monkeypatch):
    code, start = f"import time; print('a card'); print('| a row |'); {ending}", subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda _, **options: start([sys.executable, "-uc", code], **options)
    )
    text, ended_well = gpu.run("fits", False, 1 / 30, None)
    assert re.fullmatch(rf"\| a row \|\n\n<sub>`fits` .*{note}.* min on a card.</sub>", text)
    assert ended_well == passed


@pytest.mark.slow
@pytest.mark.usefixtures("data_folder")
def test_the_gpu_commands_timings_can_be_rehearsed():
    command = [sys.executable, "-m", "benchmarks.gpu", "--rehearse", "fits", "kernels", "peers"]
    before = gpu.PAGE.read_text()
    printed = subprocess.check_output(command, cwd=gpu.kit.ROOT, text=True)
    assert (printed.count("\n### "), gpu.PAGE.read_text()) == (3, before)
