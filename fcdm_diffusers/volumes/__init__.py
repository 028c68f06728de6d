"""A scan on disk through the pipeline into a file. torch is imported only once the arguments have been checked."""

from .batch import run_batch
from .inpainting import inpaint_scan
from .reconstruction import reconstruct_scan

__all__ = ["inpaint_scan", "reconstruct_scan", "run_batch"]
