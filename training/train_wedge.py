"""Train the prior's network for missing wedges. Run it with `accelerate launch`; `--help` lists the flags."""

import sys
from pathlib import Path

from fcdm_diffusers.cli.train import main

if __name__ == "__main__":
    sys.exit(main("wedge", Path(__file__).parent / "presets"))
