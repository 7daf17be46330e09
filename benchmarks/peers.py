"""Time against distance from the exact estimate, for jaxfp and its peers.

    python -m benchmarks.peers [FOLDER] [--seeds N] [--problems NAME ...] [--methods WORD ...]

It needs the `bench` extra, and writes peers.md and peers.png.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.peers_exact import solved
from benchmarks.peers_methods import methods
from benchmarks.peers_problems import PROBLEMS
from benchmarks.peers_report import Row, figure, markdown


def launch(name, method, path, limit):
    """The time and the estimate for each series that a new process finishes within the limit."""
    command = [sys.executable, "-m", "benchmarks.peers_methods", name, method, path]
    uncached = {key: value for key, value in os.environ.items() if "JAX_COMPILATION" not in key}
    uncached.pop("SFI_JAX_CACHE_DIR", None)
    uncached["OPENBLAS_NUM_THREADS"] = "1"  # the best setting of pymle, whose threads contend
    try:
        done = subprocess.run(
            [*command, str(time.time())], capture_output=True, env=uncached, timeout=limit
        )
        output, trouble = done.stdout, ""
        if done.returncode:
            trouble = "failed"
            print(done.stderr.decode()[-2000:], file=sys.stderr)
    except subprocess.TimeoutExpired as late:
        output, trouble = late.stdout or b"", f"stopped after {limit:g} s"
    return [json.loads(line) for line in output.splitlines()], trouble


def measure(name, seeds, words, limit):
    series, exact, errors = zip(*(solved(name, seed) for seed in range(seeds)), strict=True)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "series.npy"), series)
        for method in methods(PROBLEMS[name]):
            if any(word in method for word in words):
                print(f"{name}: {method}", file=sys.stderr, flush=True)
                fits, trouble = launch(name, method, path, limit)
                distances = [
                    np.max(np.abs(params - best) / error)
                    for (_, params), best, error in zip(fits, exact, errors, strict=False)
                ]
                yield Row(name, method, [seconds for seconds, _ in fits], distances, trouble)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default="build/bench")
    parser.add_argument("--seeds", type=int, default=4, help="the first is cold, the rest warm")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--methods", nargs="+", default=[""], help="words in their names")
    parser.add_argument("--limit", type=float, default=60, help="seconds for a method on a problem")
    args = parser.parse_args()
    if args.seeds < 2:
        parser.error("a warm time needs at least 2 seeds")
    rows = [
        r for name in args.problems for r in measure(name, args.seeds, args.methods, args.limit)
    ]
    args.folder.mkdir(parents=True, exist_ok=True)
    print(text := markdown(rows))
    (args.folder / "peers.md").write_text(text, encoding="utf-8")
    figure(rows).savefig(args.folder / "peers.png", dpi=120)
    sys.exit(any(row.trouble == "failed" for row in rows))


if __name__ == "__main__":
    main()
