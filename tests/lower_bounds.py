"""Prints pip constraints that hold each dependency at its lower bound, for `make test-lowest`."""

import tomllib
from pathlib import Path

# These are for the developers, and users never need them.
TOOLS = ("bench", "dev")


def pins():
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    extras = [each for name, each in project["optional-dependencies"].items() if name not in TOOLS]
    needs = [need for group in (project["dependencies"], *extras) for need in group]
    if unbounded := [need for need in needs if ">=" not in need]:
        raise SystemExit(f"pyproject.toml gives no lower bound for {', '.join(unbounded)}.")
    return [need.replace(">=", "==") for need in needs]


if __name__ == "__main__":
    print(*pins(), sep="\n")
