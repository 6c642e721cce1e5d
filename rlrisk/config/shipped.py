"""The configs that come with rlrisk, found by name."""

from pathlib import Path

from rlrisk.errors import RlriskError, suggestion

_PACKAGE = Path(__file__).resolve().parent.parent


def shipped_configs() -> dict[str, Path]:
    # A wheel carries them inside the package; a checkout keeps them beside it.
    folder = _PACKAGE / "configs"
    if not folder.is_dir():
        folder = _PACKAGE.parent / "configs"
    files = sorted(folder.rglob("*.yaml"))
    return {file.relative_to(folder).with_suffix("").as_posix(): file for file in files}


def find_config(name: str | Path) -> Path:
    """A file of that name, or else the shipped config."""
    if Path(name).is_file():
        return Path(name)
    shipped = shipped_configs()
    wanted = Path(name).as_posix().removeprefix("configs/").removesuffix(".yaml")
    if wanted in shipped:
        return shipped[wanted]
    if Path(name).suffix:
        raise RlriskError(
            f"{name}: no such config file. Check the path; `rlrisk list` names the shipped configs."
        )
    raise RlriskError(f"{name}: no such file or shipped config. {suggestion(wanted, shipped)}")
