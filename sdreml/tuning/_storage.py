"""Open a study that other processes may be opening too."""

import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import optuna
from optuna.storages import JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock, JournalFileSymlinkLock
from sqlalchemy import URL

from ._samplers import PerTrialTPE


@contextmanager
def quiet_optuna() -> Iterator[None]:
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(level)


def locate(storage: Any) -> Any:
    """Convert a path or URL to a string that does not depend on a worker's working directory."""
    if not isinstance(storage, str | os.PathLike):
        return storage
    text = os.fspath(storage)
    if isinstance(storage, str) and text in (":memory:", "sqlite:///:memory:", "sqlite://"):
        return None
    path = text.removeprefix("sqlite:///")
    is_url = path != text
    if "://" in path or (is_url and re.search(r"\?\w+=[^/]*$", path)):
        return text
    file = Path(path).resolve()
    if not file.parent.is_dir():
        raise FileNotFoundError(f"storage is in {str(file.parent)!r}; make that directory first.")
    if not is_url and file.suffix not in (".db", ".sqlite", ".sqlite3"):
        return str(file)
    # Use a URI, since "?" and "%" in the path are special characters in a plain SQLite URL.
    return URL.create("sqlite", database=file.as_uri(), query={"uri": "true"}).render_as_string()


def open_study(location: Any, name: str | None, seed: int) -> optuna.Study:
    return optuna.create_study(
        storage=connect(location) if isinstance(location, str) else location,
        study_name=name,
        direction="maximize",
        sampler=PerTrialTPE(seed),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=4, n_warmup_steps=3, n_min_trials=2),
        load_if_exists=True,
    )


def connect(location: str) -> Any:
    if "://" not in location:
        # The default lock is a symbolic link, which Windows reserves for administrators.
        kind = JournalFileOpenLock if sys.platform == "win32" else JournalFileSymlinkLock
        lock = kind(location)
        if _unfinished_record(location):
            # Take the lock, so as not to truncate a record that another process is still writing.
            lock.acquire()
            try:
                os.truncate(location, os.path.getsize(location) - len(_unfinished_record(location)))
            finally:
                lock.release()
        return JournalStorage(JournalFileBackend(location, lock))
    options = {"connect_args": {"timeout": 60}} if location.startswith("sqlite") else None
    for pause in (0.2, 0.5, 1.0, 2.0):
        try:
            return RDBStorage(location, engine_kwargs=options)
        except ImportError:
            raise
        except Exception:  # two processes may be making the tables at once
            time.sleep(pause)
    return RDBStorage(location, engine_kwargs=options)


def _unfinished_record(journal: str) -> bytes:
    """Return the incomplete last line that a killed process left, which would corrupt the next."""
    if not os.path.isfile(journal):
        return b""
    with open(journal, "rb") as file:
        file.seek(max(0, os.path.getsize(journal) - 2**20))
        tail = file.read().rpartition(b"\n")[2]
    opening = b'{"op_code"'
    return tail if opening.startswith(tail[: len(opening)]) else b""
