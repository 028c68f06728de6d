"""Stage 2: train or fine-tune the denoiser. Run it with `accelerate launch`; `--help` lists the flags."""

import sys
from pathlib import Path

from fcdm_diffusers.cli.train import main

if __name__ == "__main__":
    sys.exit(main(2, Path(__file__).parent / "presets"))
