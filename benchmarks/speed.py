"""Time torchsplit beside its peers, check that the answers agree, and write a table and a plot.

    pip install -e ".[benchmarks]"
    python benchmarks/speed.py [--device cuda] [--threads N] [--data FOLDER] [--only denoising training ...]

Run it with nothing else running. First calls start with an empty compiler cache. FOLDER holds mri/brain-8-coils.npz;
without it the MRI slice is simulated.
"""

import argparse
import importlib
import os
import platform
import sys
import tempfile
import time
from pathlib import Path

import torch
from jobs.timing import Bench

JOBS = ("iterating", "denoising", "training", "restoring", "scanners", "overhead", "kernels", "growth", "startup")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1, help="the threads of every contender (default: 1)")
    parser.add_argument("--only", nargs="+", choices=(*JOBS, "programs"), default=JOBS)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    args.out.mkdir(parents=True, exist_ok=True)
    bench = Bench(torch.device(args.device), args.out, args.data)
    name = torch.cuda.get_device_name(bench.device) if bench.device.type == "cuda" else platform.machine()
    report = [f"{name}, {args.threads} thread(s), torch {torch.__version__}"]
    print(report[0])
    for job in args.only:
        torch.manual_seed(0)
        start = time.perf_counter()
        report.append(importlib.import_module(f"jobs.{job}").run(bench))
        print(f"\n{report[-1]}", flush=True)
        print(f"({job} took {time.perf_counter() - start:.0f} s)", file=sys.stderr, flush=True)
        (args.out / "speed.md").write_text("\n\n".join(report) + "\n", encoding="utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", cache)
        main()
