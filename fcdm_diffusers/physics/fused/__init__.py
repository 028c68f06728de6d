"""Triton kernels for a GPU. They are imported only where `compiled.runs_fused`, since Triton may be absent."""
