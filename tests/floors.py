"""Prints pip constraints that hold each dependency at its floor, for `make test-floors`."""

import re
import tomllib
from pathlib import Path


def floors():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    optional = [each for name, own in extras.items() if name != "dev" for each in own]
    for requirement in project["dependencies"] + optional:
        found = re.match(r"([\w-]+)>=([\w.]+)", requirement)
        if found is None:
            raise ValueError(f"{requirement} declares no floor; write it as NAME>=VERSION")
        yield "==".join(found.groups())


if __name__ == "__main__":
    print(*floors(), sep="\n")
