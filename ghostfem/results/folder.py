"""An output folder that remembers which files ghostfem wrote, so that it never replaces any other."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ghostfem.errors import CaseError

MANIFEST, CHECKPOINT = ".ghostfem-files", "checkpoint.npz"


def write_atomically(path: Path, content: bytes) -> None:
    """After a crash or a full disk, the file is either as it was or complete."""
    draft = _draft_of(path)
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.part")


class Folder:
    """Making one changes nothing on disk. File names are relative, with / between their parts.

    A name that ends in / is a folder within, which keeps a list of its own.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._manifest = self.path / MANIFEST
        self.owned = self._read_manifest()

    def _read_manifest(self) -> set[str]:
        try:
            if self.path.exists() and not self.path.is_dir():
                raise CaseError(f"{self.path} is a file, not a folder")
            names = self._manifest.read_text("utf-8", "replace").split("\n")[:-1] if self._manifest.exists() else []
        except OSError as error:
            raise CaseError(f"cannot use the folder {self.path}: {error.strerror}") from None
        return {name for name in names if name and not Path(name).is_absolute() and ".." not in Path(name).parts}

    def check_free(self, names: Iterable[str], *, force: bool) -> None:
        """Raise a CaseError unless these files can be written: over earlier results only with `force`."""
        for name in names:
            self._check_not_foreign(name)
        if not force and any((self.path / name).exists() for name in self.owned):
            raise CaseError(
                f"{self.path} already holds results. Choose another folder, or replace them with --force "
                "(force=True in Python)." + " To go on with that run, use --resume." * (CHECKPOINT in self.owned)
            )

    def _check_not_foreign(self, name: str) -> None:
        if name not in self.owned and os.path.lexists(self.path / name):
            raise CaseError(
                f"{self.path / name} is not a file that ghostfem wrote, by the list in the hidden file {MANIFEST}; "
                "move it, or choose another folder"
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder, and keep other ghostfem processes out of it."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            manifest = self._manifest.open("a")
        except OSError as error:
            raise CaseError(f"cannot write to {self.path}: {error.strerror}") from None
        with manifest:
            if sys.platform != "win32":
                import fcntl

                try:
                    fcntl.flock(manifest, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise CaseError(f"another run is writing to {self.path}") from None
                except OSError:
                    pass  # some cluster file systems have no locks
            yield

    def claim(self, name: str) -> Path:
        """The path at which to write a file, noted as ours before it exists."""
        path = self.path / name
        if name not in self.owned:
            self._check_not_foreign(name)
            self.path.mkdir(parents=True, exist_ok=True)
            with self._manifest.open("a", encoding="utf-8") as manifest:
                manifest.write(f"\n{name}\n")  # the first newline ends a line that a full disk cut short
            self.owned.add(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def write(self, name: str, content: bytes) -> Path:
        path = self.claim(name)
        write_atomically(path, content)
        return path

    def replace_by(self, within: str, last: Sequence[str]) -> None:
        """Take the files of a folder within in place of ours, with these last. It stays whole until all are here."""
        inner = Folder(self.path / within)
        self.clear(keep=[within])
        for name in [*sorted(inner.owned - set(last)), *last]:
            source, path = inner.path / name, self.claim(name)
            try:
                os.link(source, path)
            except FileNotFoundError:  # it was claimed, but never written
                pass
            except OSError:  # the file system has no links
                write_atomically(path, source.read_bytes())
        self.clear(keep=self.owned - {within})

    def remove(self) -> None:
        """Clear the folder, and delete it if nothing else is in it."""
        self.clear()
        self._manifest.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()

    def clear(self, keep: Iterable[str] = ()) -> None:
        """Delete the files that ghostfem wrote, but for those to keep."""
        kept = self.owned.intersection(keep)
        # The checkpoint goes first: without its files, it would resume to an incomplete result.
        for name in sorted(self.owned - kept, key=lambda name: name != CHECKPOINT):
            path = self.path / name
            if name.endswith("/"):
                Folder(path).remove()
            else:
                path.unlink(missing_ok=True)
            _draft_of(path).unlink(missing_ok=True)
            if path.parent != self.path:
                with suppress(OSError):
                    path.parent.rmdir()
        self.owned = kept
        if not kept and self._manifest.exists():
            self._manifest.write_text("")
