"""Run the device tests, a short fit and the speed benchmark on your GPU, and print a report to send with an issue.

    pip install -e ".[test,benchmarks]"
    python benchmarks/report.py [--device cuda] [--only JOB ...]

The report is also written to runs/report.md. A part that fails is reported, and the others go on.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
UTF8 = os.environ | {"PYTHONUTF8": "1"}
JOBS = ("iterating", "denoising", "training", "restoring", "scanners", "programs", "overhead", "kernels")


def section(title: str, *command: str) -> tuple[str, bool]:
    """A command's output under a title, and whether it succeeded."""
    print(f"{title} ...", file=sys.stderr, flush=True)
    done = subprocess.run(
        [sys.executable, *command], cwd=ROOT, capture_output=True, errors="replace", env=UTF8, encoding="utf-8"
    )
    errors = done.stderr.splitlines()[-15:] if done.returncode else []
    body = "\n".join([*done.stdout.splitlines()[-60:], *errors])
    return f"## {title}{': FAILED' if done.returncode else ''}\n\n```\n{body}\n```", not done.returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--only", nargs="+", choices=JOBS, default=JOBS)
    args = parser.parse_args()
    if args.device == "cuda" and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} sees no CUDA device.")
    device = torch.cuda.get_device_name() if args.device == "cuda" else "CPU"
    head = (
        f"# torchsplit {version('torchsplit-nn')} on {device}\n\n"
        f"torch {torch.__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    )
    parts = [section("Device tests", "-m", "pytest", "-q", "--tb=line", "--disable-warnings", "-k", "cuda")]
    with tempfile.TemporaryDirectory() as folder:
        fit = "fit", "--config", "quick", "--trainer.max_steps", "20", "--device", args.device, "--out", f"{folder}/run"
        parts.append(section("A short fit", "-m", "torchsplit", *fit))
    parts += [section(job, "benchmarks/speed.py", "--device", args.device, "--only", job) for job in args.only]
    report = "\n\n".join([head, *[text for text, _ in parts]]) + "\n"
    (ROOT / "runs").mkdir(exist_ok=True)
    (ROOT / "runs/report.md").write_text(report, encoding="utf-8")
    sys.stdout.reconfigure(errors="backslashreplace")
    print(report)
    return 0 if all(passed for _, passed in parts) else 1


if __name__ == "__main__":
    sys.exit(main())
