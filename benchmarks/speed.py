"""Time torchsplit beside its peers, check that the answers agree, and write a table and a plot.

    pip install -e ".[benchmarks]"
    python benchmarks/speed.py [--device cuda] [--threads N] [--only denoising training ...]

Run it with nothing else running. Set TORCHINDUCTOR_CACHE_DIR to an empty folder to time a cold first call.
"""

import argparse
import importlib
import platform
from pathlib import Path

import torch
from jobs.timing import Bench

JOBS = ("iterating", "denoising", "training", "restoring", "overhead", "kernels", "growth", "startup")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1, help="the threads of every contender (default: 1)")
    parser.add_argument("--only", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    args.out.mkdir(parents=True, exist_ok=True)
    bench = Bench(torch.device(args.device), args.out)
    name = torch.cuda.get_device_name(bench.device) if bench.device.type == "cuda" else platform.machine()
    report = [f"{name}, {args.threads} thread(s), torch {torch.__version__}"]
    print(report[0])
    for job in args.only:
        torch.manual_seed(0)
        report.append(importlib.import_module(f"jobs.{job}").run(bench))
        print(f"\n{report[-1]}", flush=True)
        (args.out / "speed.md").write_text("\n\n".join(report) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
