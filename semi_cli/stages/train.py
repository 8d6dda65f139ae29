"""The `train-phases` stage: play the rounds that are missing, and store their snapshots."""

import logging
import shutil
import threading
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from semi_cli.artifacts.record import RunRecord
from semi_cli.artifacts.run_folder import DEFAULT_RUN, RunFolder
from semi_cli.artifacts.sealed import DamagedError
from semi_cli.config.loading import LOCATIONS, ConfigSource, as_tree, flat_keys, load_config
from semi_cli.errors import InputError
from semi_cli.game.execution import Execution, play_locally
from semi_cli.game.rounds import Block, Game
from semi_cli.progress import Progress, silent
from semi_cli.stages.setup import Setup, prepare
from semi_cli.training.engines import resolve_device

_log = logging.getLogger(__name__)

_COUNTS = ("game.rounds", "game.calibration_rounds")
_FILE_BYTES = 4096
_SPARE_BYTES = 2**21


@dataclass(frozen=True)
class Trained:
    run: Path
    record: RunRecord
    rounds_played: int
    """Rounds that this call played. The rest were already stored."""
    seconds: float


def train_phases(
    config: ConfigSource = None,
    run: Path | str = DEFAULT_RUN,
    *,
    overwrite: bool = False,
    execution: Execution | None = None,
    progress: Progress = silent,
) -> Trained:
    """Play a config's game into a run folder.

    A folder that holds the same game is resumed or extended, with the result of an unbroken run. One that
    holds another game is refused unless `overwrite` is set.
    """
    began, folder, execution = time.monotonic(), RunFolder(run), execution or Execution()
    settings, device = load_config(config), resolve_device(execution.device)
    with folder.writing():
        setup = prepare(settings, device, progress)
        if overwrite or not folder.exists():
            _check_disk(folder, setup, setup.record.blocks(), overwrite)
            record = folder.create(setup.record, setup.tensors())
            missing = record.blocks()
        else:
            record, missing = _resume(folder, setup)
        if missing:
            game = setup.game(folder.setup(record, "canary"), folder.setup(record, "pilot"))
            _play(game, missing, folder, record, execution, device, progress)
        elif settings.trainer.external:
            _log.warning(
                "The stored rounds are reused, and your trainer was not run. If anything that it imports has "
                "changed, add --overwrite."
            )
        if record.outcome is None:
            record = _finish(folder, record, setup)
    return Trained(folder.path, record, sum(map(len, missing)), time.monotonic() - began)


def disk_bytes(setup: Setup, blocks: list[Block]) -> int:
    """Return the space that some blocks will take."""
    return sum(len(block) * setup.round_bytes + _FILE_BYTES for block in blocks)


def _resume(folder: RunFolder, setup: Setup) -> tuple[RunRecord, list[Block]]:
    stored, wanted = folder.record(), setup.record
    if differences := _differences(stored, wanted):
        raise InputError(
            f"{folder.path} holds a different run:\n  " + "\n  ".join(differences) + "\n"
            "Name another folder with --run, or replace this run with --overwrite."
        )
    counts = {"rounds": wanted.rounds, "calibration_rounds": wanted.calibration_rounds}
    record = stored.model_copy(update=counts | {"config": wanted.config, "outcome": None})
    missing = [block for block in record.blocks() if not _is_stored(folder, record, block)]
    _check_disk(folder, setup, missing, overwrite=False)
    extended = record.blocks() != stored.blocks()
    if extended and stored.outcome is not None:
        _log.warning(
            "Extending a finished run. Extending until the verdict changes voids the confidence level."
        )
    if not (missing or extended):
        return stored, []
    folder.write_record(record)
    return record, missing


def _differences(stored: RunRecord, wanted: RunRecord) -> list[str]:
    if stored.imported:
        return ["it was imported, not trained by semi"]
    before, now = flat_keys(as_tree(load_config(stored.config))), flat_keys(wanted.config)
    lines = [
        f"{key}: was {before[key]}, now {now[key]}"
        + (" (a run is never shortened)" if key in _COUNTS else "")
        for key in now
        if (now[key] < before[key] if key in _COUNTS else now[key] != before[key])
        and not (key in LOCATIONS and now[key] and before[key])
    ]
    return lines or [
        f"{name}: the contents have changed (fingerprint was {old[:12]}, now {new[:12]})"
        for name, old in stored.fingerprints.items()
        if (new := wanted.fingerprints.get(name, "missing")) != old
    ]


def _is_stored(folder: RunFolder, record: RunRecord, block: Block) -> bool:
    if not folder.chunk_path(block).exists():
        return False
    try:
        return len(folder.read_chunk(record, block)[0].observed) == len(block)
    except DamagedError:
        _log.warning("%s is truncated or altered. Its rounds will be played again.", folder.chunk_path(block))
        return False


def _check_disk(folder: RunFolder, setup: Setup, blocks: list[Block], overwrite: bool) -> None:
    needed, free = disk_bytes(setup, blocks), shutil.disk_usage(folder.path).free
    if overwrite:
        free += sum(path.stat().st_size for path in folder.path.glob("rounds/*.safetensors"))
    if blocks and needed + _SPARE_BYTES > free:
        raise InputError(
            f"The rounds need {needed / 1e6:,.0f} MB, but the disk of {folder.path} has {free / 1e6:,.0f} MB free. "
            "Free some space, lower game.rounds, or use game.mode: isolated."
        )


def _play(
    game: Game,
    blocks: list[Block],
    folder: RunFolder,
    record: RunRecord,
    execution: Execution,
    device: str,
    progress: Progress,
) -> None:
    total, lock = record.rounds + record.calibration_rounds, threading.Lock()
    done: float = total - sum(map(len, blocks))

    def tick(rounds: float) -> None:
        nonlocal done
        with lock:
            done += rounds
            progress("Playing rounds", min(round(done, 6), total), total)

    tick(0)
    keep = partial(folder.write_chunk, record)
    if execution.backend == "ray":
        from semi_cli.game.cluster import play_on_ray

        play_on_ray(game, blocks, execution, tick, keep)
    else:
        play_locally(game, blocks, device, execution.local_workers(device), tick, keep)


def _finish(folder: RunFolder, record: RunRecord, setup: Setup) -> RunRecord:
    first = next(folder.chunks(record.model_copy(update={"calibration_rounds": 0})))[1]
    outcome = folder.outcome(record).model_copy(update={"utility": setup.utility(first.observed[0])})
    record = record.model_copy(update={"outcome": outcome})
    folder.write_record(record)
    return record
