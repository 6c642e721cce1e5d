"""A trained policy as torch.export programs or in ONNX. docs/python.md gives their form."""

import importlib.util
import io
import json
import logging
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rlrisk.errors import RlriskError, suggestion
from rlrisk.problems.vector_env import Environment
from rlrisk.runs.code_record import running
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.exports.checking import differing, packed_masks, saved_answers
from rlrisk.runs.exports.examples import Examples, examples_for
from rlrisk.runs.exports.modules import Acting, Distribution, standalone
from rlrisk.runs.files import write_bytes
from rlrisk.runs.saved_policy import load_policy
from rlrisk.runs.setup import open_run

# Torch 2.6 cannot export a slice along a dimension that has no bound.
MOST_ROWS = 2**40
FORMATS = ("pt2", "onnx")
INPUTS = ("observation", "mask")
DESCRIPTION = "columns.json"


def acting_file(path: Path) -> Path:
    """Where the program that gives the action lies, beside the one that gives its distribution."""
    return path.with_name(f"{path.stem}.act{path.suffix}")


def export(
    run: str | os.PathLike[str], out: str | os.PathLike[str] | None = None, *, format: str = "pt2"
) -> Path:
    """Write a policy that runs without rlrisk, by default as policy.pt2 or policy.onnx in the run.

    That file, whose path is returned, gives the action's distribution. Beside it, policy.act.pt2
    or policy.act.onnx gives the action itself. Both are first checked against `load_policy`.
    `format` is "pt2" for `torch.export.load`, or "onnx" for onnxruntime and the like.
    """
    if format not in FORMATS:
        raise RlriskError(f"There is no format '{format}'. {suggestion(str(format), FORMATS)}")
    packages = ("onnx", "onnxscript", "onnxruntime")
    if format == "onnx" and not all(map(importlib.util.find_spec, packages)):
        raise RlriskError(
            "Format onnx needs the packages onnx, onnxscript and onnxruntime. In a clone, run: "
            'pip install -c constraints.txt ".[onnx]"'
        )
    setup = open_run(RunDirectory(Path(run)))[0]
    policy = standalone(setup)
    with running(setup.config):
        examples = examples_for(policy, setup)
    with warnings.catch_warnings(action="ignore"):  # Opening the run has given them.
        saved = saved_answers(load_policy(run), examples, isinstance(setup.problem, Environment))
    # Torch cannot save empty tensors.
    for part in policy.modules():
        for name in [name for name, each in part.named_buffers(recurse=False) if not each.numel()]:
            delattr(part, name)

    path, distribution = Path(out or Path(run, f"policy.{format}")), Distribution(policy)
    modules = {path: distribution, acting_file(path): Acting(policy, examples.layout.actions)}
    contents = {}
    # The actions that are drawn here leave the caller's random numbers alone.
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        dtype, inputs = "float32", _inputs(examples, torch.float32)
        if differing(_by_name(distribution(*inputs)), saved, examples):
            dtype, inputs = "float64", _inputs(examples, torch.float64)
        for file, module in modules.items():
            names = list(_by_name(module(*inputs)))
            description = json.dumps(examples.layout.description(dtype, names))
            write = _as_onnx if format == "onnx" else _as_pt2
            contents[file], found = write(
                _traced(module, inputs, examples), description, inputs, names
            )
            if wrong := differing(found, saved, examples):
                raise RlriskError(
                    f"The export differs from the saved policy in {wrong:,} of the "
                    f"{len(examples.rows):,} states tried, so nothing was written. Does "
                    "policy.module act differently when it is traced? Use rlrisk.load_policy."
                )
    for file, content in contents.items():
        write_bytes(file, content)
    return path


def _inputs(examples: Examples, dtype: torch.dtype) -> tuple[Tensor, ...]:
    rows = torch.tensor(examples.rows, dtype=dtype)
    return (rows, torch.tensor(packed_masks(examples))) if examples.layout.masked else (rows,)


def _by_name(outputs: Any) -> Mapping[str, Any]:
    if isinstance(outputs, tuple):
        return dict(zip(("mean", "std"), outputs, strict=True))
    return outputs if isinstance(outputs, dict) else {"output": outputs}


def _traced(
    module: nn.Module, inputs: Sequence[Tensor], examples: Examples
) -> torch.export.ExportedProgram:
    batch = {0: torch.export.Dim("batch", max=MOST_ROWS)}
    shapes = [batch] * len(inputs)
    if len(inputs) > 1 and inputs[1].shape[1] < examples.legal.shape[1]:
        shapes[1] = batch | {1: torch.export.Dim("choices", max=MOST_ROWS)}
    # The file keeps these, so they hold no data. A batch of 1 would be taken for a fixed size.
    blank = tuple(each.new_zeros(2, each.shape[1]) for each in inputs)
    return torch.export.export(module, blank, dynamic_shapes=shapes)


def _as_pt2(
    program: torch.export.ExportedProgram,
    description: str,
    inputs: Sequence[Tensor],
    names: Sequence[str],
) -> tuple[bytes, Mapping[str, Any]]:
    """The file's content, and what it answers once it is loaded again."""
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={DESCRIPTION: description})
    content = buffer.getvalue()
    return content, _by_name(torch.export.load(io.BytesIO(content)).module()(*inputs))


def _as_onnx(
    program: torch.export.ExportedProgram,
    description: str,
    inputs: Sequence[Tensor],
    names: Sequence[str],
) -> tuple[bytes, Mapping[str, Any]]:
    """The file's content, and what onnxruntime answers with it."""
    import onnxruntime  # type: ignore[import-untyped]

    # The converter reports its own progress and deprecations, which no user can act on.
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            converted = torch.onnx.export(
                program,
                input_names=INPUTS[: len(inputs)],
                output_names=names,
                dynamo=True,
                verbose=False,
            )
        assert converted
        converted.model.metadata_props[DESCRIPTION] = description
        content = converted.model_proto.SerializeToString()
        feed = {name: each.numpy() for name, each in zip(INPUTS, inputs, strict=False)}
        outputs = onnxruntime.InferenceSession(content).run(None, feed)
    except Exception as error:  # The errors of onnxruntime have no base of their own.
        reason = str(error.__cause__ or error).strip().partition("\n")[0][:200]
        raise RlriskError(
            f"This policy cannot be written as ONNX: {reason}. Use format pt2."
        ) from None
    finally:
        logger.setLevel(level)
    return content, dict(zip(names, outputs, strict=True))
