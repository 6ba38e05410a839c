"""Telling installed libraries, which a version identifies, from code that a user may edit."""

import hashlib
import importlib.util
import sys
import sysconfig
from functools import cache
from pathlib import Path

_STANDARD = sysconfig.get_path("stdlib")
_INSTALLED = {"site-packages", "dist-packages"}
_MAX_FILES_READ = 300


def library_version(module: str | None) -> str | None:
    """What identifies the code of the library that holds this module; None for the user's own."""
    package = (module or "__main__").partition(".")[0]
    if package == "sklfo":  # wherever it is
        return _digest(Path(__file__).parents[1])
    place = _place(package)
    if place in ("built-in", "frozen"):
        return sys.version
    if place is None or not (place.startswith(_STANDARD) or _INSTALLED & set(Path(place).parts)):
        return None
    return _installed_version(place)


def _place(package: str) -> str | None:
    if package == "__main__":
        return None
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    return spec.origin or next(iter(spec.submodule_search_locations or ()), None)


def _installed_version(place: str) -> str:
    if not _INSTALLED & set(Path(place).parts):
        return sys.version
    return _digest(Path(place).parent if Path(place).stem == "__init__" else Path(place))


@cache
def _digest(root: Path) -> str:
    """Of a package's sources, which may change under one version. A large one's sizes will do."""
    files = sorted(filter(Path.is_file, root.rglob("*.py") if root.is_dir() else [root]))
    digest = hashlib.sha256()
    for file in files:
        telling = len(files) <= _MAX_FILES_READ or "version" in file.name
        digest.update(
            file.read_bytes() if telling else f"{file.name}{file.stat().st_size}".encode()
        )
    return digest.hexdigest()
