"""Run directories trained on a Dask cluster. Their files travel with the tasks."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from tqdm import tqdm

from rlrisk.errors import RlriskError, warn
from rlrisk.runs.directory import LOCK, SUMMARY
from rlrisk.runs.files import write_bytes
from rlrisk.sweeps.local import Ending, finish

Files = dict[str, bytes]
CONNECT_SECONDS = 10


def _files(path: Path) -> Files:
    return {f.name: f.read_bytes() for f in path.iterdir() if f.is_file() and f.name != LOCK}


def _finish_elsewhere(files: Files) -> tuple[Files, Ending]:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        ending = finish(Path(folder))
        return _files(Path(folder)), ending


def run_on_cluster(paths: Sequence[Path], address: str) -> Iterator[tuple[Path, Ending]]:
    """Train the runs on Dask, yielding each as it ends. If a worker dies, another takes its run."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise RlriskError(
            'A cluster needs Dask. In a clone, run: pip install -c constraints.txt ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RlriskError(
            f"No Dask scheduler answers at {address}: {error}. Check --scheduler."
        ) from None
    with client:
        if not (workers := client.nthreads()) and paths:
            with tqdm.external_write_mode():
                warn(f"the scheduler at {address} has no workers yet. The sweep waits for one.")
        if any(threads > 1 for threads in workers.values()):
            with tqdm.external_write_mode():
                warn(
                    f"workers at {address} have several threads, but train one run at a time. To "
                    "use every core, start them with --nthreads 1 and --nworkers set to the cores."
                )
        tasks = {client.submit(_finish_elsewhere, _files(p), pure=False): p for p in paths}
        for task in as_completed(tasks, loop=client.loop):
            path = tasks.pop(task)
            try:
                files, ending = task.result()
            except Exception as error:
                files, ending = {}, Ending(f"The cluster could not run it: {error!r}", [])
            # The summary goes last, since it marks a run as finished.
            for name in sorted(files, key=lambda name: name == SUMMARY):
                write_bytes(path / Path(name).name, files[name])
            yield path, ending
