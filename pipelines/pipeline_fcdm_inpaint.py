"""The entry file for `DiffusionPipeline.from_pretrained(..., custom_pipeline=...)`. It needs fcdm-diffusers."""

from fcdm_diffusers import FCDMInpaintPipeline

__all__ = ["FCDMInpaintPipeline"]
