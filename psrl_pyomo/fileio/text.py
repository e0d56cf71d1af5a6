"""Reading a file's bytes and text, however it is packed and encoded."""

import io
import json
import mmap
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TextIO

from xopen import xopen

from psrl_pyomo.errors import InputError, logger

PathLike = str | Path
Content = bytes | bytearray | mmap.mmap
MAX_FILE_BYTES = 256 * 2**20  # For any file but a table.
BLOCK = 2**20
MAPPED_FROM = 16 * BLOCK
MAX_LINE_BLOCKS = 4  # No row of a table is this long.


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file or a row in front of the message of any InputError."""
    try:
        yield
    except InputError as error:
        if not isinstance(where, PathLike) or str(error).startswith(str(where)):
            raise
        error.args = (f"{where}: {error}",)  # The same error goes on, so that its type still tells the cause.
        raise


@contextmanager
def open_bytes(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file, unpacking gzip, xz, bzip2 or zstd, and a zip or a tar that holds nothing else."""
    if not isinstance(path, PathLike):
        raise InputError(f"expected a file's path or the object that it holds, not {path!r:.60}.")
    try:
        with xopen(path, "rb", threads=0) as stream:
            yield _only_member(path, stream)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except InputError:
        raise
    except Exception as error:  # Each unpacker has errors of its own.
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}). Give a whole, readable file.") from None


def _only_member(path: PathLike, stream: Any) -> IO[bytes]:
    head = stream.peek(512)
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:100]:  # Storm packs its files so.
        tar = tarfile.open(fileobj=stream, mode="r:")  # noqa: SIM115
        members: list[Any] = [tar.extractfile(member) for member in tar if member.isfile()]
    elif head.startswith(b"PK\x03\x04"):
        if not zipfile.is_zipfile(stream):
            raise InputError(f"{path}: this is a workbook or an archive, and it is cut short or damaged.")
        archive = zipfile.ZipFile(stream)
        members = [archive.open(name) for name in archive.namelist() if name[-1] != "/" and "__MACOSX" not in name]
    else:
        return stream
    if len(members) != 1:
        raise InputError(f"{path}: this is a workbook, or an archive of {len(members)} files. Give one plain file.")
    return members[0]


def _content(path: PathLike, limit: int, is_table: bool) -> Content:
    """Read all of a file's bytes. A large plain one is mapped, as copying it is slow."""
    content, unbroken = bytearray(), 0
    with open_bytes(path) as stream:
        size, is_plain = Path(path).stat().st_size, isinstance(getattr(stream, "raw", None), io.FileIO)
        while block := stream.read(BLOCK):
            content += block
            if max(len(content), size) > limit:
                raise InputError(f"{path}: larger than {limit // BLOCK:,} MiB, the limit for it. Use a smaller one.")
            unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + 1
            if is_table and unbroken >= MAX_LINE_BLOCKS:
                raise InputError(f"{path}: it has a line of over {MAX_LINE_BLOCKS} MiB, so it is no table. Check it.")
            if is_plain and MAPPED_FROM < len(content) < size:
                return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    return content


def read_utf8(path: PathLike, table_bytes: int | None = None) -> Content:
    """Read a text file as UTF-8 with no BOM. A table may have `table_bytes`, and no huge line."""
    content = _content(path, table_bytes or MAX_FILE_BYTES, bool(table_bytes))
    encoding = json.detect_encoding(content[:4])
    if encoding == "utf-8" and all(content[at : at + BLOCK].isascii() for at in range(0, len(content), BLOCK)):
        return content
    with suppress(UnicodeError):
        return str(content, encoding).encode()
    with suppress(UnicodeError):
        text = str(content, "cp1252" if encoding == "utf-8" else encoding)
        logger.warning(f"{path}: not UTF-8, so read as Windows-1252.")
        return text.encode()
    raise InputError(f"{path}: not text in an encoding that we know. Save it as UTF-8.")


def open_text(path: PathLike) -> TextIO:
    """Open a text file, with any kind of line end."""
    return io.TextIOWrapper(io.BytesIO(read_utf8(path)), encoding="utf-8")


def read_text(path: PathLike) -> str:
    return open_text(path).read()
