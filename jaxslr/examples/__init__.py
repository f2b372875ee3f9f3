"""Problems and models that come with the package."""

import shutil
from pathlib import Path

MODELS = ("transport", "bandwidth", "efficiency", "assortment")
TABLES = ("scenarios",)
FOLDERS = ("plan",)  # models that cannot do without their tables


def model_path(name: str) -> Path:
    """Return the file of one of `MODELS` or `TABLES`."""
    return Path(__file__).with_name(f"{name}.csv" if name in TABLES else f"{name}.toml")


def write(name: str, folder: Path) -> list[Path]:
    """Copy an example and its tables into a folder, and return the copies. Raise ValueError rather than overwrite."""
    own_folder = Path(__file__).with_name(name)
    files = sorted(own_folder.iterdir()) if own_folder.is_dir() else [model_path(name)]
    if name == "transport":
        files.append(model_path("scenarios"))
    copies = [folder / file.name for file in files]
    for copy in copies:
        if copy.exists():
            raise ValueError(f"{copy} exists already; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for file, copy in zip(files, copies):
        shutil.copyfile(file, copy)
    return copies
