"""A learner at work in a run directory: progress bar, curves, checkpoints and clean stops."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

from tqdm import tqdm

from rlrisk.algorithms.method import Method, Update
from rlrisk.compiled.notice import working_seconds
from rlrisk.runs.curves import Curves
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.migrations.checkpoints import go_on
from rlrisk.runs.pruning import prune
from rlrisk.runs.setup import Setup, load_weights

Callback = Callable[[dict[str, float]], object]


@contextmanager
def _stop_requests(patient: bool = True) -> Iterator[list[int]]:
    """Holds back a first Ctrl-C or SIGTERM until the update is whole. A second acts at once."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    process = os.getpid()

    def note(number: int, _: Any) -> None:
        # A process that an environment forks inherits this handler, and `terminate` must end it.
        if number == signal.SIGTERM and os.getpid() != process:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        if received or not patient:
            raise KeyboardInterrupt
        received.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _show(bar: tqdm, training: Method, point: dict[str, float]) -> None:
    bar.set_description(training.phase_name, refresh=False)
    bar.set_postfix(
        {name: point[name] for name in ("mean", "variance") if name in point}, refresh=False
    )
    bar.update(training.steps - bar.n)


def _at_once(setup: Setup, method: Method, directory: RunDirectory) -> dict[str, Any]:
    """Run a method that takes no steps, and so has no curves and no place to stop."""
    began = working_seconds()
    method.finish()
    spent = {"finished": True, "steps": 0, "train_seconds": working_seconds() - began}
    checkpoint = method.findings() | spent | {"policy": setup.policy.state_dict()}
    directory.save_checkpoint(checkpoint)
    return checkpoint


def learn(
    setup: Setup,
    training: Method,
    directory: RunDirectory,
    progress: bool,
    callback: Callback | None,
) -> dict[str, Any]:
    """Train from the directory's checkpoint, if it has one, and return the last checkpoint.

    That is unfinished if the callback asked to stop.
    """
    if not training.budget:
        return _at_once(setup, training, directory)
    saved = directory.checkpoint() if directory.checkpoint_file.exists() else {}
    if saved.get("finished") and not directory.extending:
        load_weights(setup, saved, directory)
        return saved
    if saved:
        # A pruned action has no gradient, so an extension goes on from the policy before pruning.
        load_weights(setup, {"policy": saved.get("unpruned", saved["policy"])}, directory)
        go_on(training, saved)
    every = setup.config.checkpoint_every or training.budget
    curves = Curves(directory.path, training.budget, setup.goal, saved.get("curves"))
    began = working_seconds() - saved.get("train_seconds", 0.0)

    def save(finished: bool = False, **others: Any) -> dict[str, Any]:
        checkpoint = {
            "finished": finished,
            "steps": training.steps,
            "train_seconds": working_seconds() - began,
            "policy": setup.policy.state_dict(),
            "training": training.state_dict(),
            "curves": curves.state_dict(),
            **others,
        }
        directory.save_checkpoint(checkpoint)
        return checkpoint

    bar = tqdm(
        total=training.budget,
        initial=training.steps,
        unit=" steps",
        unit_scale=True,
        mininterval=0.5,
        disable=not progress,
    )
    with bar:
        with _stop_requests() as stop:
            save()
            while training.learning and not stop:
                before = training.steps
                curves.add(Update(*training.update()))
                if curves.due(training.steps) or not training.learning:
                    point = curves.write(training.steps, setup.policy.theta_array)
                    if progress:
                        _show(bar, training, point)
                    if (
                        callback
                        and callback(point | {"steps": training.steps})
                        and training.learning
                    ):
                        return save()
                if training.steps // every > before // every or stop or not training.learning:
                    save()
        stopped = KeyboardInterrupt(
            f"Stopped and saved. Continue with --out {directory.path} --resume."
        )
        if stop:
            raise stopped
        try:
            # All else is saved, so there is nothing to wait for.
            with _stop_requests(patient=False):
                training.finish()
        except KeyboardInterrupt:
            raise stopped from None
        bar.set_description("done", refresh=False)
        bar.update(training.steps - bar.n)
        unpruned = deepcopy(setup.policy.state_dict())
        if prune(setup, training.steps):
            return save(finished=True, unpruned=unpruned, **training.findings())
        return save(finished=True, **training.findings())
