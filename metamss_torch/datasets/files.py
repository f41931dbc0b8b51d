"""Finding, fetching and verifying the benchmark files."""

import hashlib
import json
import os
from importlib import resources
from pathlib import Path

SOURCES: dict[str, dict[str, str]] = json.loads(
    resources.files(__package__).joinpath("sources.json").read_text()
)


def data_folder() -> Path:
    """The folder named by ``METAMSS_DATA``, or else one in the user's cache."""
    cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.environ.get("METAMSS_DATA") or Path(cache, "metamss_torch")).expanduser()


def fetch(name: str) -> Path:
    """The path of a benchmark file with its pinned checksum, downloaded if it is not there."""
    folder, source = data_folder(), SOURCES[name]
    path = folder / name
    if path.exists():
        if hashlib.sha256(path.read_bytes()).hexdigest() != source["sha256"]:
            raise OSError(
                f"{path} is not the published file: its checksum differs, perhaps from being "
                f"saved again. Move it away, or replace it with {source['url']}."
            )
        return path
    by_hand = f"download {source['url']} and put it at {path}, or set METAMSS_DATA to its folder"
    try:
        import pooch
    except ImportError as error:
        raise FileNotFoundError(
            f"{name} is not in {folder}. Install the 'data' extra to fetch it, or {by_hand}."
        ) from error
    try:
        return Path(pooch.retrieve(source["url"], f"sha256:{source['sha256']}", name, folder))
    except (OSError, ValueError) as error:
        raise FileNotFoundError(f"Could not fetch {name} ({error}). Instead, {by_hand}.") from error
