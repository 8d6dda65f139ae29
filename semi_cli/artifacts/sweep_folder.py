"""The sweep folder: what its points share, a run folder for each point, and the last results."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from semi_cli.errors import InputError, SemiError
from semi_cli.files.atomic import write_atomic
from semi_cli.files.strict_json import dumps
from semi_cli.version import FORMAT_VERSION

DEFAULT_SWEEP = Path("semi-sweep")


class SweepRecord(BaseModel, frozen=True):
    """The contents of `sweep.json`."""

    format_version: int = FORMAT_VERSION
    config: dict[str, Any]
    """The config that every point is made from."""
    fingerprints: dict[str, str]


class SweepFolder:
    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        self.results_path = self.path / "results.json"
        self._record_path = self.path / "sweep.json"

    def exists(self) -> bool:
        return self._record_path.is_file()

    def point_path(self, name: str) -> Path:
        return self.path / "points" / name

    def check_ours(self) -> None:
        """Refuse a path that holds anything but a sweep."""
        if self.exists() or not self.path.exists():
            return
        if not self.path.is_dir() or any(not entry.name.startswith(".") for entry in self.path.iterdir()):
            raise InputError(
                f"{self.path} is in use and holds no sweep. Name a new or empty folder with --run."
            )

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Be the folder's only writer. The system frees the lock if the process is killed."""
        from filelock import FileLock, Timeout

        lock = FileLock(self.path / ".lock")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"Another semi process is writing to {self.path}. Wait, or use another --run."
            ) from None
        except OSError as error:
            raise SemiError(f"Could not write to {self.path}: {error.strerror}.") from error
        try:
            yield
        finally:
            lock.release()

    def begin(self, record: SweepRecord, overwrite: bool) -> None:
        """Write `sweep.json` and drop the last results. With `overwrite`, drop the points too."""
        for path in (self.path / "report.html", self.results_path):
            path.unlink(missing_ok=True)
        if overwrite and (points := self.path / "points").exists():
            shutil.rmtree(points)
        write_atomic(self._record_path, dumps(record.model_dump()))

    def record(self) -> SweepRecord:
        try:
            tree = json.loads(self._record_path.read_bytes())
            if tree["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{self._record_path} has the newer format {tree['format_version']}. Upgrade semi."
                )
            return SweepRecord.model_validate(tree)
        except (ValidationError, ValueError, KeyError, TypeError, RecursionError):
            raise InputError(
                f"{self._record_path} is damaged. Restore it, or start again with --overwrite."
            ) from None
