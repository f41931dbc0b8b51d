"""Putting a section's tables between its two markers in the page."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/benchmarks.md"


def sections_in(text):
    """The names of a page's marked sections, in order."""
    return re.findall(r"^<!-- (\w+) -->$", text, re.MULTILINE)


def with_section(text, name, printed):
    """The page with a section's content replaced. Each printed heading becomes a caption."""
    before, rest = text.split(f"<!-- {name} -->\n")
    after = rest.split(f"<!-- /{name} -->", 1)[1]
    content = re.sub(r"^### (.*)", r"\1:", printed, flags=re.MULTILINE).strip()
    return f"{before}<!-- {name} -->\n{content}\n<!-- /{name} -->{after}"
