import ast
import re
from functools import cache
from graphlib import TopologicalSorter

import torch

from tests.helpers import ROOT

PACKAGE = ROOT / "rlrisk"
BELOW_RUNS = [
    *("errors", "arrays", "text", "compiled", "settings", "readers", "objectives", "problems"),
    *("models", "optim", "rollouts", "estimators", "algorithms", "training", "tabular"),
]
OWN_FOLDERS = ["papers", "domains"]
LAYERS = [
    *(*BELOW_RUNS, "config", "runs", "evaluation", *OWN_FOLDERS),
    *("toolkit", "api", "sweeps", "commands", "cli", "__init__", "__main__"),
]
LEARNING = ("models", "optim", "rollouts", "estimators", "algorithms", "training", "papers")
# Files that take a run's parts, and hand plain arguments on.
HOOKS = ("domain.py", "building.py")
# They make a task or a sampler from a problem, and keep its model from those who get it.
MAKERS = ("task.py", "layout.py")
MODULES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts): file
    for file in PACKAGE.rglob("*.py")
}


def layer(module):
    return module.split(".")[0]


@cache
def imports(module):
    """(module, name) for every import of ours, also inside functions and for types alone."""
    found = []
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and layer(node.module) == "rlrisk":
            source = node.module.removeprefix("rlrisk").removeprefix(".")
            for name in (alias.name for alias in node.names):
                whole = f"{source}.{name}".removeprefix(".")
                places = (whole, f"{whole}.__init__", source, f"{source}.__init__".lstrip("."))
                found.append((next(each for each in places if each in MODULES), name))
    return found


def test_imports_flow_one_way():
    upward = [
        (module, other)
        for module in MODULES
        for other, _ in imports(module)
        if LAYERS.index(layer(other)) > LAYERS.index(layer(module))
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: {other for other, _ in imports(module)} for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_no_module_imports_anothers_private_name():
    private = [(m, name) for m in MODULES for _, name in imports(m) if re.match("_[^_]", name)]
    assert private == []


def test_no_private_name_of_torch_is_used():
    """Neither in a path that begins at `torch`, nor as a method of one of its classes."""
    owners = (torch.nn.Module, torch.optim.Optimizer, torch.Tensor)
    private = {name for owner in owners for name in dir(owner) if re.match("_[^_]", name)}
    trees = {name: ast.parse(file.read_text(encoding="utf-8")) for name, file in MODULES.items()}
    nodes = [(name, node) for name, tree in trees.items() for node in ast.walk(tree)]
    # Some of our own classes have a private method that is named as one of a tensor's is.
    ours = {node.name for _, node in nodes if isinstance(node, ast.FunctionDef)}
    private -= ours - set(dir(torch.nn.Module))
    path = re.compile(r"(from |import )?(torch|nn)\b.*[. ]_[^_]")
    used = [
        (name, ast.unparse(node))
        for name, node in nodes
        if isinstance(node, ast.Attribute | ast.Import | ast.ImportFrom)
        if path.match(ast.unparse(node)) or getattr(node, "attr", None) in private
    ]
    assert used == []


def test_shared_code_names_no_domain_or_paper():
    names = {each.name for own in OWN_FOLDERS for each in (PACKAGE / own).glob("[!_]*")}
    # Four folders' names are also plain words of the field.
    names -= {"changing", "finite_horizon", "baselines", "logged"}
    names |= {"backtest", "programme"}
    pattern = re.compile("|".join(name.replace("_", "[-_ ]?") for name in names), re.I)
    inside = re.compile(rf"rlrisk\.({'|'.join(OWN_FOLDERS)})\.\w+")
    named = {
        (file.name, found[0])
        for file in [*MODULES.values(), *PACKAGE.rglob("*.jinja")]
        if file.relative_to(PACKAGE).parts[0] not in OWN_FOLDERS
        for each in (pattern, inside)
        if (found := each.search(file.read_text(encoding="utf-8")))
    }
    assert named == set()


def test_nothing_below_runs_sees_a_config():
    seeing = [
        module
        for module, file in MODULES.items()
        if layer(module) in (*BELOW_RUNS, *OWN_FOLDERS) and file.name not in HOOKS
        if any(layer(other) == "config" for other, _ in imports(module))
    ]
    assert seeing == []


def test_defaults_are_written_in_one_place():
    writing = re.compile(r"\bsetattr\(|def fill_defaults")
    sections = [m for m in MODULES if layer(m) == "settings" or m.endswith(".settings")]
    assert len(sections) > 20
    assert [m for m in sections if writing.search(MODULES[m].read_text(encoding="utf-8"))] == []


def test_learners_never_import_the_model_or_the_exact_solvers():
    harmless = {"problems.simulator", "problems.vector_env", "problems.spaces"}
    for module, file in MODULES.items():
        if layer(module) in LEARNING and file.name not in ("exact.py", *MAKERS, *HOOKS):
            seen = {
                other for other, _ in imports(module) if layer(other) in ("tabular", "problems")
            }
            assert seen <= harmless, module
