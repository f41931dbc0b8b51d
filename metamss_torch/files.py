"""The library's JSON files: written atomically, and read as data that cannot run code."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


def _distinct_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        raise ValueError("an entry is given twice")
    return content


def require_writable(path: PathLike) -> Path:
    """The file that a path leads to, in a folder that can be written."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only.")
    return target


@dataclass(frozen=True)
class FileFormat:
    """One kind of file, with the newest version that this release reads."""

    kind: str
    version: int
    most_bytes: int

    def write(self, path: PathLike, content: dict[str, Any], version: int | None = None) -> None:
        """Replace the file in one step, so that a crash leaves either the old or the new."""
        header = {"format": f"metamss_torch {self.kind}", "version": version or self.version}
        # Pure ASCII survives an editor that saves in a legacy code page.
        data = json.dumps(header | content, indent=1, allow_nan=False).encode("ascii") + b"\n"
        if len(data) > self.most_bytes:
            raise ValueError(f"The {self.kind} takes {len(data):,} bytes; {self._limit}.")
        target = require_writable(path)
        draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
        try:
            with open(draft, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)

    def read(self, path: PathLike) -> dict[str, Any]:
        """The content of a file of this kind, in UTF-8, UTF-16 or UTF-32."""
        source = Path(path).expanduser()
        if (size := source.stat().st_size) > self.most_bytes:
            raise ValueError(
                f"{path} is too large for a {self.kind} file, at {size:,} bytes; {self._limit}."
            )
        foreign = f"{path} is not a metamss_torch {self.kind} file"
        try:
            with open(source, "rb") as file:
                content = json.loads(file.read(size), object_pairs_hook=_distinct_keys)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{foreign}, or is truncated or damaged: {error}.") from error
        if not isinstance(content, dict) or content.get("format") != f"metamss_torch {self.kind}":
            raise ValueError(f"{foreign}.")
        version = content.get("version")
        if type(version) is not int or version < 1:
            raise ValueError(f"{path} is damaged: its format version is {version!r}.")
        if version > self.version:
            raise ValueError(
                f"{path} has format version {version}, which is newer than the {self.version} "
                "that this release reads. Upgrade metamss_torch."
            )
        return content

    @property
    def _limit(self) -> str:
        return f"the limit is {self.most_bytes:,}"


@contextmanager
def decoding(path: PathLike) -> Iterator[None]:
    """Report content of the wrong shape as damage to the file."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path} is damaged: the entry {error} is missing.") from error
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
