"""Problems and models that come with the package."""

from pathlib import Path

MODELS = ("transport", "bandwidth", "efficiency", "assortment")
TABLES = ("scenarios",)


def model_path(name: str) -> Path:
    """The file of one of `MODELS` or `TABLES`."""
    return Path(__file__).with_name(f"{name}.csv" if name in TABLES else f"{name}.toml")
