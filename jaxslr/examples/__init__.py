"""Problems and models that come with the package."""

from pathlib import Path

MODELS = ("transport", "bandwidth", "efficiency")


def model_path(name: str) -> Path:
    """The file of one of `MODELS`."""
    return Path(__file__).with_name(f"{name}.toml")
