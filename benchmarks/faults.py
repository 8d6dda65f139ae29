"""Audit the Opacus sample through the command line, correct and with each fault, and print the table.

    python benchmarks/faults.py                 every row
    python benchmarks/faults.py noise-short     some rows
    python benchmarks/faults.py --optimizers    the white-box attack beside loss-diff, by optimizer

It needs the `dev` extra. Seconds are the wall time of train-phases, score and gate together, start-up
included. It fails if a verdict is not the expected one.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

CONFIG = Path(__file__).resolve().parents[1] / "sample_configs" / "opacus" / "config.yaml"
FAULTS = {
    "none": ("correct training", "pass"),
    "noise-over-batch": ("noise divided by the batch size", "violation"),
    "noise-short": ("noise 30% short", "violation"),
    "no-clipping": ("clip norm ignored", "violation"),
    "clip-mean": ("batch mean clipped, not each record", "violation"),
    "counted-twice": ("record counted twice through augmentation", "violation"),
    "fixed-seed": ("same noise seed in every run", "violation"),
    "no-update": ("weights never move", "inconclusive"),
}
EXIT_CODES = {"pass": 0, "violation": 1, "inconclusive": 3}
LEARNING_RATES = {"sgd": 0.1, "momentum": 0.1, "adam": 0.01}
ATTACKS = ("sgd", "loss-diff")


def semi(*arguments: str) -> Any:
    """Run a command and return its JSON, after checking that the exit code agrees with it."""
    command = [sys.executable, "-m", "semi_cli", *arguments, "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    result = json.loads(done.stdout or "{}")
    if not result or done.returncode != EXIT_CODES[result.get("verdict", "pass")]:
        sys.exit(f"semi {arguments[0]} exited with code {done.returncode}:\n{done.stderr}")
    return result


@contextmanager
def trained(*settings: str) -> Iterator[str]:
    """Yield a temporary run of the sample, as a --run option."""
    with tempfile.TemporaryDirectory() as folder:
        run = f"--run={folder}/run"
        semi("train-phases", str(CONFIG), run, *(f"--set={setting}" for setting in settings))
        yield run


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*names: str) -> None:
    print_row(*names)
    print_row(*["---"] * len(names))


def fault_table(faults: list[str]) -> None:
    print_header("fault", "what is wrong", "rounds", "seconds", "ε ≥", "verdict")
    unexpected = []
    for fault in faults:
        (description, expected), began = FAULTS[fault], time.monotonic()
        with trained(f"trainer.options.fault={fault}") as run:
            semi("score", run)
            gate = semi("gate", run)
        rounds, seconds = gate["n_in"] + gate["n_out"], round(time.monotonic() - began)
        print_row(f"`{fault}`", description, rounds, seconds, f"{gate['epsilon_lower']:.2f}", gate["verdict"])
        if gate["verdict"] != expected:
            unexpected.append(fault)
    if unexpected:
        sys.exit(f"Unexpected verdict for: {', '.join(unexpected)}")


def optimizer_table() -> None:
    print_header("optimizer", "fault", "attack", "separation", "ε ≥", "verdict", "says it would catch")
    for optimizer, lr in LEARNING_RATES.items():
        for fault in ("none", "noise-short"):
            options = (f"trainer.options.optimizer={optimizer}", f"trainer.options.fault={fault}")
            with trained(*options, f"training.lr={lr}") as run:
                for scored in semi("score", run, f"--attack={','.join(ATTACKS)}")["scores"]:
                    gate = semi("gate", run, f"--attack={scored['attack']}")
                    caught = gate["noise_deficit_caught"]
                    print_row(
                        optimizer,
                        f"`{fault}`",
                        f"`{scored['attack']}`",
                        f"{scored['separation']:.2f}",
                        f"{gate['epsilon_lower']:.2f}",
                        gate["verdict"],
                        "-" if caught is None else f"{caught:.0%}",
                    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("faults", nargs="*", metavar="FAULT", help=", ".join(FAULTS))
    parser.add_argument("--optimizers", action="store_true", help="compare attacks by optimizer instead")
    arguments = parser.parse_args()
    if unknown := set(arguments.faults) - set(FAULTS):
        parser.error(f"unknown fault {min(unknown)}")
    if arguments.optimizers:
        optimizer_table()
    else:
        fault_table(arguments.faults or list(FAULTS))


if __name__ == "__main__":
    main()
