"""The benchmarks write into their page."""

from benchmarks.manual import page
from benchmarks.manual.__main__ import SECTIONS


def test_each_benchmark_has_one_place_in_the_page_and_leaves_the_rest_alone():
    text = page.PAGE.read_text()
    assert sorted(page.sections_in(text)) == sorted(SECTIONS)
    written = page.with_section(text, "speed", "\n### Seconds\n\n| a |\n")
    assert "<!-- speed -->\nSeconds:\n\n| a |\n<!-- /speed -->" in written
    assert written.split("<!-- speed -->")[0] == text.split("<!-- speed -->")[0]
    assert written.split("<!-- /speed -->")[1] == text.split("<!-- /speed -->")[1]
