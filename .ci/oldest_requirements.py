"""Print the oldest version of each package that pyproject.toml allows, as pip's requirements."""

import tomllib
from pathlib import Path

# The tests need none of these.
TOOLS = ("sdreml", "mypy", "myst-parser", "ruff", "sphinx")
EXTRAS = ("plot", "control", "onnx", "dask", "dev")


def main():
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    requirements = list(project["dependencies"])
    for extra in EXTRAS:
        requirements += project["optional-dependencies"][extra]
    for requirement in requirements:
        if requirement.startswith(TOOLS):
            continue
        name, lower_bound = requirement.split(">=")
        print(f"{name}=={lower_bound}")


if __name__ == "__main__":
    main()
