"""The README's picture, drawn by the README's own example."""

import re
from pathlib import Path

from matplotlib import pyplot

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1])
    pyplot.savefig(ROOT / "docs/images/simulation.png", dpi=100)
