"""rlrisk where it cannot write, and the versions that it claims to work with."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rlrisk
from rlrisk.runs.lookup import LOOKUP
from tests.helpers import policy_rows
from tests.lower_bounds import pins

PROBE = """
from kernel import INT, kernel

@kernel(INT(INT))
def twice(number):
    return 2 * number

print(twice(21), twice.dispatcher.stats.cache_path is not None)
"""


def run_without_a_home(folder, program):
    """Root may write anywhere, so files stand where the folders of a cache would go."""
    (folder / "home").touch()
    (folder / "program.py").write_text(program)
    kept = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(folder / "home"))
    command = [sys.executable, "program.py"]
    done = subprocess.run(command, cwd=folder, env=kept | homes, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("writable", [False, True])
def test_a_kernel_is_cached_only_where_that_is_possible(tmp_path, writable):
    source = Path(rlrisk.__file__).parent / "compiled" / "kernel.py"
    shutil.copy(source, tmp_path)
    if not writable:
        (tmp_path / "__pycache__").touch()
    assert run_without_a_home(tmp_path, PROBE) == f"42 {writable}"


@pytest.mark.quick_sample()
def test_a_read_only_installation_loads_a_policy(machine, tmp_path):
    run = rlrisk.train(machine | {"algorithm": "exact"}, tmp_path / "run")
    package = tmp_path / "rlrisk"
    shutil.copytree(Path(rlrisk.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    for folder in {file.parent for file in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (run.path / LOOKUP).unlink()
    state = policy_rows(run)[0]["state"]
    call = f"rlrisk.load_policy('run').probabilities({state!r})"
    program = f"import rlrisk; print(rlrisk.__file__, {call})"
    wanted = rlrisk.load_policy(run).probabilities(state)
    assert run_without_a_home(tmp_path, program) == f"{package / '__init__.py'} {wanted}"


def test_every_dependency_has_a_lower_bound_to_be_tested_at():
    found = dict(pin.split("==") for pin in pins())
    assert {"numba", "torch", "distributed", "libsumo", "pyarrow"} <= found.keys()
    assert all(part.isdigit() for version in found.values() for part in version.split("."))
