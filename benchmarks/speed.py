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
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

import torch
from jobs.timing import Bench

JOBS = ("iterating", "denoising", "training", "restoring", "scanners", "overhead", "kernels", "growth", "startup")


def paste(report: str, page: Path) -> None:
    """Put each table, with the sentence before it, in the place of the page's next table that has the same heading."""
    block = re.compile(r"^(?:[^|\n].*\n)+\n(\|.*\n)(?:\|.*\n)+", re.MULTILINE)
    fresh: dict[str, list[str]] = {}
    for found in block.finditer(report):
        fresh.setdefault(found[1], []).append(found[0])
    text = block.sub(lambda old: (fresh.get(old[1]) or [old[0]]).pop(0), page.read_text("utf-8"))
    page.write_text(text, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1, help="the threads of every contender (default: 1)")
    parser.add_argument("--only", nargs="+", choices=(*JOBS, "programs"), default=JOBS)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--into", type=Path, help="a page whose tables to replace, such as docs/performance.md")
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
    if args.into is not None:
        paste((args.out / "speed.md").read_text("utf-8"), args.into)
        if "denoising" in args.only and args.into.with_name("images").is_dir():
            shutil.copy(args.out / "denoising.png", args.into.with_name("images") / "speed.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", cache)
        main()
