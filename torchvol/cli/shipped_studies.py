"""The studies that come with torchvol, which `torchvol run` takes by name."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel holds them inside the package. In a clone they are in configs/.
_FOLDER = _PACKAGE / "studies" if (_PACKAGE / "studies").is_dir() else _PACKAGE.parent / "configs"


def shipped_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def study_file(given: str) -> Path:
    """The user's own file comes first. A folder of that name, as from `--out schmitt`, is not one."""
    path = Path(given).expanduser()
    if path.exists() and not path.is_dir():
        return path
    shipped = shipped_studies()
    if given not in shipped:
        raise FileNotFoundError(f"there is no study file {given}; the studies of torchvol are {', '.join(shipped)}")
    return shipped[given]
