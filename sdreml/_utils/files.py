"""Write files atomically, so that a failure loses no data."""

import os
import shutil
import uuid
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = "str | os.PathLike[str]"


def write_atomically(path: PathLike, data: bytes) -> None:
    """Replace the file at `path` with all of `data`, or leave it as it was."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is in {str(target.parent)!r}; make that directory first.")
    if target.exists() and not target.is_file():
        raise OSError(f"path must name a regular file; got {os.fspath(path)!r}.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
