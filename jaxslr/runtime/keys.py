"""What a compiled program depends on, apart from its own signature."""

import os
import platform
import re
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxslr.runtime import SOURCE

_OF_PROCESSOR = r"(?m)^(?:vendor_id|cpu|cpu family|model|model name|stepping|flags|Features|CPU \w+|isa)\s*:.*"


def cache_key(signature: Any, device: Any) -> str | None:
    """The text that names this program on disk, under the settings now in force; None if our source is unknown."""
    versions = SOURCE, platform.python_version(), np.__version__, jax.__version__, jax.lib.__version__
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    machine = _processor(), device.client.platform_version, device.device_kind, device.id
    parts = signature.task.function, *signature.task.settings
    task = [f"{part.__module__}.{part.__qualname__}" if callable(part) else part for part in parts]
    return SOURCE and repr((versions, settings, machine, task, signature[1:]))


@cache
def _processor() -> list[str]:
    """Its model and its instructions. Where the system does not list them, the machine's name stands in."""
    try:
        found = sorted(set(re.findall(_OF_PROCESSOR, Path("/proc/cpuinfo").read_text(errors="replace"))))
    except OSError:
        found = []
    return [platform.system(), platform.machine(), *(found or [platform.node(), platform.processor()])]
