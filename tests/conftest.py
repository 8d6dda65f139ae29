import json
import shutil
from dataclasses import dataclass

import pytest

import semi_cli
from semi_cli import cli

SMALL = {"training": {"phases": 3, "steps_per_phase": 20}, "game": {"rounds": 300, "calibration_rounds": 40}}


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def semi(capsys, tmp_path, monkeypatch):
    """Run a `semi` command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        code = cli.run([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def _small_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small") / "run"
    semi_cli.train_phases(SMALL, folder)
    semi_cli.score(folder, "all")
    return folder


@pytest.fixture
def small_run(_small_run, tmp_path):
    """A finished, fully scored run on digits, as `semi-run` in the test's own folder."""
    return shutil.copytree(_small_run, tmp_path / "semi-run")
