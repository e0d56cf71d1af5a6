"""Files that grow by lines."""

import codecs
import os
import zlib
from collections.abc import Iterator
from pathlib import Path

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.storage import writing
from psrl_pyomo.fileio.text import BLOCK


class Stream:
    """A file that grows by lines. Only its first `length` bytes count, and the checkpoint stores that length."""

    def __init__(self, path: Path, length: int, checksum: int | None, header: str = "") -> None:
        self.path, self.length, self.pending = path, length, [] if length else [header]
        self.checksum = _settled_checksum(path, length)
        if checksum not in (None, self.checksum):
            raise _changed(path)

    def flush(self, unfinished: str = "") -> None:
        """Write the pending lines, and after them the line that is still growing."""
        settled = "".join(self.pending).encode()
        with writing(self.path), self.path.open("r+b" if self.path.exists() else "wb", buffering=0) as file:
            try:
                file.truncate(self.length)
                file.seek(self.length)
                rest = memoryview(settled + unfinished.encode())
                while rest:
                    rest = rest[file.write(rest) :]
                os.fsync(file.fileno())
            except BaseException:
                file.truncate(self.length)
                raise
        self.length, self.checksum = self.length + len(settled), zlib.crc32(settled, self.checksum)
        self.pending.clear()


def settled_lines(path: Path, length: int) -> Iterator[str]:
    if length:
        with path.open("rb") as file:
            for line in file:
                line = line.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")  # As an editor or git may save it.
                if (length := length - len(line)) < 0:
                    return
                yield line.decode()


def _changed(path: Path) -> InputError:
    return InputError(
        f"{path}: it has changed since the checkpoint, as when an editor saves it with other line ends. "
        "Restore it, or start a new run."
    )


def _settled_checksum(path: Path, length: int) -> int:
    """Of the bytes that count, which must be whole lines as we write them."""
    if not length:
        return 0
    if not path.exists() or path.stat().st_size < length:
        raise InputError(f"{path}: shorter than the checkpoint says. Restore it, or start a new run.")
    checksum, block = 0, b""
    with path.open("rb") as file:
        while length:
            block = file.read(min(length, BLOCK))
            checksum, length = zlib.crc32(block, checksum), length - len(block)
            if b"\r" in block:
                raise _changed(path)
    if not block.endswith(b"\n"):
        raise _changed(path)
    return checksum
