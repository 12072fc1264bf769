"""Files and folders that only their owner can read, and that appear whole or not at all."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from edgemarket.internal.files import write_atomically
from edgemarket.internal.schema import InputError


def write(folder: Path, files: Mapping[str, str]) -> None:
    """Write or replace each file, by its path under `folder`."""
    with _private():
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            write_atomically(folder / name, text.encode())


@contextlib.contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """An absent or empty folder to fill. If that fails, it is left as it was."""
    existed = folder.exists()
    if existed and not (folder.is_dir() and next(folder.iterdir(), None) is None):
        raise InputError.of("", "is not an empty folder, and nothing is overwritten", str(folder))
    require_owner(folder)
    with _private():
        try:
            for parent in (*reversed(folder.parents), folder):
                if not parent.is_dir():
                    parent.mkdir()
            folder.chmod(0o700)
            draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder))
        except OSError as error:
            raise InputError.of("", f"cannot write here: {error.strerror}", str(folder)) from None
        try:
            yield draft
            for entry in list(draft.iterdir()):
                entry.rename(folder / entry.name)
        except BaseException:
            shutil.rmtree(draft if existed else folder)
            raise
        draft.rmdir()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Take turns with other commands that change the folder."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def require_owner(folder: Path) -> None:
    """What another user wrote here, root included, the services could not read."""
    if folder.exists() and (owner := folder.stat().st_uid) != os.geteuid():
        raise InputError.of("", f"belongs to user {owner}; run this as that user", str(folder))


@contextlib.contextmanager
def _private() -> Iterator[None]:
    before = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(before)
