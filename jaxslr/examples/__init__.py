"""Problems and models that come with the package."""

import shutil
from pathlib import Path

MODELS = ("transport", "bandwidth", "efficiency", "assortment")
TABLES = ("scenarios",)


def model_path(name: str) -> Path:
    """The file of one of `MODELS` or `TABLES`."""
    return Path(__file__).with_name(f"{name}.csv" if name in TABLES else f"{name}.toml")


def write(name: str, folder: Path) -> list[Path]:
    """Copy an example and its tables into a folder, and return the copies. Raises ValueError rather than overwrite."""
    own = Path(__file__).with_name(name)
    files = sorted(own.iterdir()) if own.is_dir() else [model_path(name)]
    files += [model_path("scenarios")] * (name == "transport")
    if taken := [folder / file.name for file in files if (folder / file.name).exists()]:
        raise ValueError(f"{taken[0]} exists already; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    return [Path(shutil.copyfile(file, folder / file.name)) for file in files]
