"""A user's module must answer each row on its own."""

from functools import partial

import pytest
import torch
from torch import nn

import rlrisk
from rlrisk import RlriskError
from rlrisk.models.networks import checked_network
from tests.environments import Aim, own


class Around(nn.Module):
    """A layer between two linear ones, the last of which starts at zero."""

    def __init__(self, inputs, outputs, layer, call=lambda layer, rows: layer(rows)):
        super().__init__()
        self.first, self.last = nn.Linear(inputs, 8), nn.Linear(8, outputs)
        self.layer, self.call = layer(), call
        nn.init.zeros_(self.last.weight)

    def forward(self, rows):
        return self.last(self.call(self.layer, self.first(rows)))


def remembering(layer, rows):
    layer.state = layer(rows, getattr(layer, "state", None))
    return layer.state


def first(layer, rows):
    return layer(rows)[0]


MIXING = {
    "lstm": (lambda: nn.LSTM(8, 8), first),
    "attention": (lambda: nn.TransformerEncoderLayer(8, 2, 8),),
    "batch statistics": (lambda: nn.BatchNorm1d(8, track_running_stats=False),),
    "softmax down the rows": (lambda: nn.Softmax(0),),
    "memory": (lambda: nn.GRUCell(8, 8), remembering),
}
SOUND = {
    "lstm of one step": (lambda: nn.LSTM(8, 8), lambda layer, rows: layer(rows[None])[0][0]),
    "fixed statistics": (lambda: nn.BatchNorm1d(8),),
    "layer norm": (lambda: nn.LayerNorm(8),),
    "dropout": (nn.Dropout,),
}


def maker(layer, *call):
    return partial(Around, layer=layer, **dict(zip(["call"], call, strict=False)))


@pytest.mark.parametrize("kind", MIXING)
def test_a_module_that_mixes_rows_is_refused(kind):
    torch.manual_seed(0)
    with pytest.raises(RlriskError, match="must depend on that row alone"):
        checked_network(maker(*MIXING[kind]), 3, 2)


@pytest.mark.parametrize("kind", SOUND)
def test_a_sound_module_passes_unchanged(kind):
    torch.manual_seed(0)
    assert not checked_network(maker(*SOUND[kind]), 3, 2).last.weight.any()


@pytest.mark.parametrize("key", ["module", "critic_module"])
def test_a_run_names_the_key_and_leaves_no_folder(tmp_path, key):
    config = own(Aim, policy={"name": "mlp", key: maker(*MIXING["lstm"])})
    with pytest.raises(RlriskError, match=f"policy.{key}: the module's output"):
        rlrisk.train(config, tmp_path / "run")
    assert not (tmp_path / "run").exists()
