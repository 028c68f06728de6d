"""The entry file for `custom_pipeline=` of diffusers. It needs the package fcdm-diffusers."""

from fcdm_diffusers import FCDMInpaintPipeline

__all__ = ["FCDMInpaintPipeline"]
