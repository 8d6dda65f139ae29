"""gzip and tar, unpacked in memory within a limit. Nothing is ever extracted to disk."""

import gzip
import io
import tarfile
import zlib
from pathlib import PurePosixPath

from semi_cli.errors import InputError
from semi_cli.files.text import MIB, too_large

MAX_FILES = 1_000_000


def gunzip(data: bytes, source: str, limit_bytes: int) -> bytes:
    """The unpacked content of gzip data. Other data is returned as it is."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    unpacked = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while block := stream.read(16 * MIB):
                unpacked.write(block)
                if unpacked.tell() > limit_bytes:
                    raise too_large(source, limit_bytes, "unpacks to more than")
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{source} is a damaged or incomplete gzip file. Get it again.") from None
    return unpacked.getvalue()


def is_tar(data: bytes) -> bool:
    """Whether unpacked data begins with a tar header."""
    return data[257:263] in (b"ustar\x00", b"ustar ")


def is_clutter(name: PurePosixPath) -> bool:
    """Whether a relative path is hidden, or something that a file manager left behind."""
    return any(
        part.startswith(".") or part in ("__MACOSX", "Thumbs.db", "desktop.ini") for part in name.parts
    )


def tar_files(data: bytes, source: str) -> dict[PurePosixPath, bytes]:
    """The ordinary files of an unpacked tar archive, without links, sparse files and clutter."""
    files = {}
    try:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            for count, entry in enumerate(archive):
                if count >= MAX_FILES:
                    raise InputError(f"{source} holds more than the limit of {MAX_FILES:,} files. Use fewer.")
                name = PurePosixPath(entry.name)
                if entry.isfile() and not entry.issparse() and not is_clutter(name):
                    files[name] = data[entry.offset_data : entry.offset_data + entry.size]
    except tarfile.TarError:
        raise InputError(f"{source} is a damaged or incomplete tar archive. Get it again.") from None
    return files
