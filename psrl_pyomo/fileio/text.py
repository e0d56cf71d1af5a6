"""Opening text files in the encodings that people save them in."""

import bz2
import codecs
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, TextIO, cast

from psrl_pyomo.errors import InputError, logger

PathLike = str | Path
MAX_FILE_BYTES = 256 * 2**20  # For a file that is read whole. Logs are streamed, and have no limit.
BLOCK = 2**20
MAX_LINE_BLOCKS = 4  # No row of a table is this long, and a reader would hold it whole.
DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh91AY": bz2.open,
}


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
    """The file's bytes, unpacked if gzip, xz, bzip2 or zip packed them, and out of a tar that holds only them."""
    if not isinstance(path, PathLike):
        raise InputError(f"expected a file's path or the object that it holds, not {path!r:.60}.")
    try:
        with Path(path).open("rb") as raw:
            head = raw.peek(8)
            stream = next((unpack(raw) for mark, unpack in DECOMPRESSORS.items() if head.startswith(mark)), raw)
            yield _only_member(path, stream)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}). Give a whole, readable file.") from None


def _only_member(path: PathLike, stream: Any) -> IO[bytes]:
    """Storm packs a file by putting it in a tar first."""
    head = stream.peek(512)
    if head[257:262] == b"ustar" and b"\0" in head[:100]:
        tar = tarfile.open(fileobj=stream, mode="r:")  # noqa: SIM115
        members: list[Any] = [partial(tar.extractfile, member) for member in tar if member.isfile()]
    elif head.startswith(b"PK\x03\x04"):
        try:
            archive = zipfile.ZipFile(stream)
        except zipfile.BadZipFile:
            raise InputError(f"{path}: this is a workbook or an archive, and it is cut short or damaged.") from None
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        members = [partial(archive.open, name) for name in names]
    else:
        return stream
    if len(members) != 1:
        raise InputError(f"{path}: this is a workbook, or an archive of {len(members)} files. Give one plain file.")
    try:
        return cast(IO[bytes], members[0]())
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"{path}: this archive cannot be opened ({error}). Unpack it.") from None


def _encoding(path: PathLike, streamed: bool, lines: bool) -> str:
    with open_bytes(path) as stream:
        head = stream.read(BLOCK)
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf")):
            raise InputError(f"{path}: this is a workbook or an archive. Unpack it, or save it as CSV.")
        marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
        encoding = next((name for mark, name in marks.items() if head.startswith(mark)), None)
        if encoding is None and head[:400].count(0) > len(head[:400]) // 8:
            encoding = "utf-16-le" if head[1:400:2].count(0) > head[:400:2].count(0) else "utf-16-be"
        decoder, size, unbroken = codecs.getincrementaldecoder("utf-8")(), 0, 0
        while head:
            size += len(head)
            if not streamed and size > MAX_FILE_BYTES:
                raise InputError(
                    f"{path}: larger than {MAX_FILE_BYTES // 2**20} MiB, the limit for this kind of file. "
                    "Use a smaller model."
                )
            unbroken = 0 if b"\n" in head or b"\r" in head else unbroken + 1
            if lines and unbroken >= MAX_LINE_BLOCKS:
                raise InputError(
                    f"{path}: it has a line of over {MAX_LINE_BLOCKS} MiB, so it is no table. Check the file."
                )
            following = stream.read(BLOCK)
            try:
                if encoding is None and (not head.isascii() or decoder.getstate()[0]):
                    decoder.decode(head, final=not following)
            except UnicodeDecodeError:
                logger.warning(f"{path}: not UTF-8, so read as Windows-1252.")
                encoding = "cp1252"
            head = following
    return encoding or "utf-8-sig"


@contextmanager
def open_text(path: PathLike, streamed: bool = False, *, lines: bool = False) -> Iterator[TextIO]:
    """UTF-8, UTF-16 or Windows-1252 text, with any kind of line end. With `lines`, no line may be huge."""
    encoding = _encoding(path, streamed, lines)
    with open_bytes(path) as stream:
        try:
            yield io.TextIOWrapper(stream, encoding=encoding)
        except UnicodeError:
            raise InputError(f"{path}: not text in an encoding that we know. Save it as UTF-8.") from None


def read_text(path: PathLike) -> str:
    with open_text(path) as stream:
        return stream.read()
