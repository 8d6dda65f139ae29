"""Run folders that released versions wrote. They are never made again: every later version must open them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import semi_cli
from semi_cli.artifacts.run_folder import RunFolder


@pytest.mark.parametrize("source", sorted(Path(__file__).parent.glob("formats/*/*")), ids=lambda p: p.name)
def test_a_released_run_opens_whole(source, tmp_path):
    folder = RunFolder(shutil.copytree(source, tmp_path / "run"))
    verdict = json.loads((source / "verdict.json").read_text())
    (row,) = json.loads((source / "bounds.json").read_text())["bounds"]
    stored = folder.read_scores(row["attack"]).tensors["score"]
    assert semi_cli.write_report(folder.path).verdict == verdict["verdict"]
    (now,) = semi_cli.bound(folder.path, methods=row["method"]).bounds
    assert (now.epsilon_lower, now.auc) == pytest.approx((row["epsilon_lower"], row["auc"]))

    semi_cli.score(folder.path)
    assert np.corrcoef(stored, folder.read_scores(row["attack"]).tensors["score"])[0, 1] > 0.99
    if not (record := folder.record()).imported:
        assert semi_cli.train_phases(record.config, folder.path).rounds_played == 0
