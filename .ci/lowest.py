"""Prints pip constraints that hold each of the package's requirements at the lowest release that it allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [
    requirements for name, requirements in project["optional-dependencies"].items() if name not in ("dev", "test")
]
for requirements in [project["dependencies"], *extras]:
    for requirement in requirements:
        print(re.sub(r">=([^,]+).*", r"==\1", requirement))
