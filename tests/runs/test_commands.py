import os
import re
import subprocess
import sys
import zipfile

import pytest
import torch

import rlrisk
from rlrisk.cli import main
from tests.helpers import MACHINE_CSV, ROOT


def python(*words, folder, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, words)],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_two_scripts_train_and_compare(tmp_path):
    train = (ROOT / "train.py", "steps=5e5", "--config", "machine")
    python(*train, "objective.name=mean", "--out", "neutral", folder=tmp_path)
    trained = python(*train, "--out", "limited", "objective.bound=0.01", folder=tmp_path)
    assert "100%" in trained.stderr
    assert "variance ≤ 0.01: violated. No policy was found" in trained.stdout
    table = python(ROOT / "evaluate.py", "neutral", "limited", folder=tmp_path).stdout
    assert re.search(r"limited +variance ≤ 0.01 +violated .* -9\d\.\d%", table, re.S)
    assert (tmp_path / "report" / "report.html").exists()


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (
            "train --config machine objective.bond=3",
            "unknown key 'objective.bond'. Did you mean 'bound'?",
        ),
        ("train --config absent.yaml", "absent.yaml: no such config file"),
        ("train --config machin", "Did you mean 'machine'?"),
        ("train --config machine problem.path=absent.csv", "absent.csv: no such model file"),
        (
            "train --config machine problem.path=short.csv",
            "state 'good', action 'hard' sum to 0.9.",
        ),
        ("train --config machine problem.start=goood", "no state 'goood'. Did you mean 'good'?"),
        ("train --config machine --out short.csv", "short.csv: cannot make this folder"),
        ("train --config machine --resume", "Give it with --out"),
        ("train --config machine seed", "'seed' is not an override"),
        ("evaluate nowhere", "nowhere is not a run directory"),
    ],
)
def test_bad_input_gets_one_short_line(tmp_path, monkeypatch, capsys, words, expected):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "short.csv").write_text(MACHINE_CSV.replace("0.6", "0.5"))
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert expected in line
    assert [path.name for path in tmp_path.iterdir()] == ["short.csv"]


def test_a_config_error_and_the_list_need_no_torch(tmp_path):
    program = (
        "import sys; from rlrisk.cli import main; main(['list']);"
        "main(['train', '--config', 'machine', 'sead=1']); print('torch' in sys.modules)"
    )
    output = python("-c", program, folder=tmp_path).stdout
    assert "papers/rs-spsa-g" in output
    assert output.endswith("False\n")


def test_a_closed_pipe_gives_no_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "rlrisk", "list"]
    done = subprocess.run(command, cwd=ROOT, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_wheel_carries_the_configs_and_the_report_template(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, folder=ROOT)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    program = "from rlrisk.config.loading import *; print(load_config('machine').problem.path)"
    model = python("-c", program, folder=tmp_path, PYTHONPATH="site").stdout.strip()
    package = tmp_path / "site" / "rlrisk"
    assert (package / "configs" / "machine.csv").samefile(model)
    assert (package / "evaluation" / "report.html.jinja").is_file()


@pytest.mark.quick_sample()
def test_a_second_start_compiles_nothing(tmp_path):
    rlrisk.train("traffic-limited", tmp_path / "first", overrides={"steps": 1e4})
    words = ("-m", "rlrisk", "train", "--config", "traffic-limited", "steps=1e4")
    log = python(*words, folder=tmp_path, NUMBA_DEBUG_CACHE="1").stdout
    assert "data loaded" in log
    assert "data saved" not in log


@pytest.mark.quick_sample()
def test_a_second_run_on_a_table_starts_no_compiler(tmp_path):
    rlrisk.train("machine", tmp_path / "first", overrides={"steps": 1e5})
    program = (
        "import sys, rlrisk; from numba.core.event import install_recorder\n"
        "with install_recorder('numba:compile') as record:\n"
        "    rlrisk.train('machine', overrides={'steps': 1e5})\n"
        "print(len(record.buffer), 'torch._dynamo' in sys.modules)"
    )
    assert python("-c", program, folder=tmp_path).stdout.split() == ["0", "False"]


@pytest.mark.quick_sample()
def test_an_edited_kernel_or_number_is_never_served_stale_to_another_file(tmp_path):
    start = "from rlrisk.compiled.kernel import INT, kernel, specialised\n"
    files = {
        "calling": "from inner import inner\n@kernel(INT())\ndef run(): return inner()\n",
        "reading": "from given import NUMBER\n@kernel(INT())\ndef run(): return NUMBER\n",
        "binding": "import inner\ndef template(): return step()\n"
        "run = specialised(template, INT(), step=inner.inner)\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.py").write_text(start + text)
    program = f"print(*(__import__(name).run() for name in {list(files)}))"
    for value in ("1", "22"):
        (tmp_path / "inner.py").write_text(f"{start}@kernel()\ndef inner(): return {value}\n")
        (tmp_path / "given.py").write_text(f"NUMBER = {value}\n")
        assert python("-c", program, folder=tmp_path).stdout.split() == [value] * 3


def test_a_kernel_is_compiled_when_first_called_and_a_long_wait_is_explained_once(tmp_path):
    (tmp_path / "program.py").write_text(
        "import sys\n"
        "from rlrisk.compiled import notice\n"
        "from rlrisk.compiled.kernel import INT, kernel\n"
        "@kernel(INT())\ndef never(): return open('cannot be compiled')\n"
        "@kernel()\ndef inner(): return 1\n"
        "@kernel(INT())\ndef outer(): return inner() + max(1, 2)\n"
        "notice.PATIENCE = 0\n"
        "with notice.announcing_compilation(): print(outer())\n"
    )
    cold, warm = (python("program.py", folder=tmp_path) for _ in range(2))
    assert cold.stdout == warm.stdout == "3\n"
    assert (cold.stderr.count("compiling"), warm.stderr) == (1, "")


def test_a_run_with_no_limit_prints_its_cvar(tmp_path, capsys):
    words = ["--config", "machine", "--out", str(tmp_path), "objective=mean", "algorithm=exact"]
    assert main(["train", *words]) == 0
    assert "\n5% CVaR " in capsys.readouterr().out


def test_memory_that_runs_out_in_torch_gives_no_traceback(monkeypatch, capsys):
    monkeypatch.setattr(rlrisk, "train", lambda *_, **__: torch.empty(2**58))
    assert main(["train", "--config", "machine"]) == 2
    assert "out of memory" in capsys.readouterr().err
