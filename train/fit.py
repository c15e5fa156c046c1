"""Train a restorer: ``python train/fit.py --config configs/quick.yaml``. The same as ``torchsplit fit``."""

import sys

from torchsplit.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
