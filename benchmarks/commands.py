"""Time whole `semi` commands, and take their peak memory.

    python benchmarks/commands.py

It needs Linux, Fashion-MNIST, 4 GB of disk and a quiet machine, and takes about five minutes. The
Fashion-MNIST rows train one small step in each phase: what it costs to store and score a round does not
depend on how long that round trained.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time

FASHION = "train-phases --set data.name=fashion-mnist --set 'training={steps_per_phase: 1, batch_size: 64}'"
FASHION += " --set canary.kind=random"
MLP = "--set model.name=mlp --set game.mode=isolated --set game.rounds=400"

WORK = {
    "`semi --help`": "--help",
    "`semi audit`, first use": "audit --run first",
    "`semi audit`": "audit --run second",
    "`semi train-phases`": "train-phases",
    "`semi score --attack sgd`": "score --attack sgd",
    "`semi bound --delta 1e-4`": "bound --delta 1e-4",
    "`semi bound --method accountant`": "bound --method accountant",
    "Fashion-MNIST softmax, 2,000 rounds: train": f"{FASHION} --run small",
    "Fashion-MNIST softmax, 2,000 rounds: score `sgd`": "score --run small",
    "Fashion-MNIST softmax, 20,000 rounds: train": f"{FASHION} --run large --set game.rounds=19900",
    "Fashion-MNIST softmax, 20,000 rounds: score `sgd`": "score --run large",
    "MLP of 101,770 parameters, 500 rounds: train": f"{FASHION} {MLP} --run mlp",
    "MLP of 101,770 parameters, 500 rounds: score `sgd`": "score --run mlp",
}


def measure(line: str, folder: str) -> tuple[float, float]:
    """Return a command's wall-clock seconds and peak resident megabytes."""
    began = time.perf_counter()
    with tempfile.TemporaryFile("w+") as printed:
        child = subprocess.Popen(
            [sys.executable, "-m", "semi_cli", *shlex.split(line)],
            cwd=folder,
            env=os.environ | {"NUMBA_CACHE_DIR": folder},  # so that the first use compiles the kernels
            stdout=printed,
            stderr=printed,
        )
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            printed.seek(0)
            sys.exit(f"semi {line} failed:\n{printed.read()}")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6


def main() -> None:
    print("| work | seconds | peak MB |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for name, line in WORK.items():
            seconds, megabytes = measure(line, folder)
            print(f"| {name} | {seconds:.1f} | {megabytes:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
