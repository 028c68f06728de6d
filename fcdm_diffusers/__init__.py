"""FCDM sinogram inpainting for diffusers.

The names load on first use, so that the command starts without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .models import BFDCAutoencoderKL, FCDMUNet2DModel, FEMEConfig, FEMEModel, SlicePriorModel
    from .pipelines import FCDMInpaintPipeline, FCDMPipelineOutput, FCDMSliceOutput
    from .schedulers import FANSScheduler
    from .training.adaptation import adapt_model
    from .volumes import inpaint_scan, reconstruct_scan, run_batch

__version__ = "0.2.0"
__all__ = [
    "BFDCAutoencoderKL",
    "FANSScheduler",
    "FCDMInpaintPipeline",
    "FCDMPipelineOutput",
    "FCDMSliceOutput",
    "FCDMUNet2DModel",
    "FEMEConfig",
    "FEMEModel",
    "SlicePriorModel",
    "adapt_model",
    "inpaint_scan",
    "reconstruct_scan",
    "run_batch",
]

_HOMES = {
    "BFDCAutoencoderKL": ".models",
    "FCDMUNet2DModel": ".models",
    "FEMEConfig": ".models",
    "FEMEModel": ".models",
    "SlicePriorModel": ".models",
    "FANSScheduler": ".schedulers",
    "FCDMInpaintPipeline": ".pipelines",
    "FCDMPipelineOutput": ".pipelines",
    "inpaint_scan": ".volumes",
    "FCDMSliceOutput": ".pipelines",
    "reconstruct_scan": ".volumes",
    "run_batch": ".volumes",
    "adapt_model": ".training.adaptation",
    # diffusers' loader looks for a component's base class by name in the package that model_index.json records.
    "ModelMixin": "diffusers",
    "SchedulerMixin": "diffusers",
    "PreTrainedModel": "transformers",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
