"""Imports point one way."""

import ast
from pathlib import Path

import metamss_torch

LAYERS = [
    ["alerts", "files", "text"],
    ["terms", "records", "devices"],
    ["kernels", "logs"],
    ["engine"],
    ["equations"],
    ["outliers"],
    ["search", "model"],
    ["regression", "classification", "tuning"],
    ["hidden"],
    ["validation"],
    ["estimators"],
    ["baselines", "datasets", "diagnostics"],
    ["plots", "checkup"],
    ["__init__", "__main__"],
]


def test_imports_point_down():
    root = Path(metamss_torch.__file__).parent
    level = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    upward = []
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in (
                    [node.module] if node.module else [alias.name for alias in node.names]
                ):
                    if level[target.split(".")[0]] >= level[parts[0]]:
                        upward.append((str(path), target))
    assert upward == []
