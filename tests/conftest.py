import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.helpers import MACHINE_CSV

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
# Tests that call a learner directly would otherwise have BLAS threads fight over busy cores.
threadpool_limits(1)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run every case of the slow tests")
    parser.addoption("--slow-only", action="store_true", help="run only what --thorough adds")


def pytest_collection_modifyitems(config, items):
    def left_out(item):
        sample = item.get_closest_marker("quick_sample")
        return bool(sample) and not item.name.partition("[")[2].startswith(sample.args)

    if not config.getoption("--thorough"):
        slow = config.getoption("--slow-only")
        config.hook.pytest_deselected(items=[item for item in items if left_out(item) != slow])
        items[:] = [item for item in items if left_out(item) == slow]


@pytest.fixture
def machine(tmp_path):
    """The config of a two-state model whose answers are known."""
    path = tmp_path / "machine.csv"
    path.write_text(MACHINE_CSV)
    return {"problem": {"name": "tabular", "path": str(path)}, "criterion": "average"}
