import pytest
import torch
from hypothesis import settings

from tests.helpers import MACHINE_CSV

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture
def machine(tmp_path):
    """The config of a two-state model whose answers are known."""
    path = tmp_path / "machine.csv"
    path.write_text(MACHINE_CSV)
    return {"problem": {"name": "tabular", "path": str(path)}, "criterion": "average"}
