"""Files that a case names. It holds their content, so that it outlives them, and a result folder gets a copy."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainValidator, PrivateAttr

from ghostfem.case.table import Table
from ghostfem.case.values import surroundings
from ghostfem.errors import CaseError


def locate(given: Any) -> Path:
    """A file's full path. A relative one starts from the case file's folder."""
    if not isinstance(given, str | Path):
        raise CaseError(f"expected a file name, not {given!r:.60}")
    return (surroundings().folder / Path(given).expanduser()).absolute()


FileName = Annotated[Path, PlainValidator(locate)]


class Attached(Table):
    """A table that may have the key `file`."""

    _content: bytes = PrivateAttr(b"")

    @property
    def content(self) -> bytes:
        return self._content

    @property
    def digest(self) -> str:
        """What tells its copy in a result folder from those of other files."""
        return hashlib.sha256(self._content).hexdigest()[:12]

    def _load(self, path: Path, most_bytes: int) -> None:
        self._content = self._content or surroundings().files.get(path) or content_of(path, most_bytes)


def content_of(path: Path, most_bytes: int) -> bytes:
    if not path.is_file():
        raise CaseError(f"there is no file {path}", "file")
    if path.stat().st_size > most_bytes:
        raise ValueError(f"it has more than {most_bytes:,} bytes")
    return path.read_bytes()


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Words a failure to read a file as this kind of thing. Each decoder raises errors of its own."""
    try:
        yield
    except (CaseError, MemoryError):
        raise
    except Exception as error:
        raise CaseError(f"cannot read {path} as {kind}: {error}", "file") from error
