"""Print the lowest version that pyproject.toml admits of each dependency, for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
print(
    *(
        requirement.replace(">=", "==")
        for requirement in project["dependencies"] + extras["plot"] + extras["frames"]
    )
)
