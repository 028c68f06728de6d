"""Where bfloat16 is faster than float32."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies bfloat16 itself. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # Private in torch, so their absence must cost only speed.
    checks = (getattr(torch.cpu, name, bool) for name in ("_is_amx_tile_supported", "_is_avx512_bf16_supported"))
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and any(check() for check in checks)


@contextmanager
def network_precision(weights: torch.dtype, device: torch.device) -> Iterator[torch.dtype]:
    """Run float32 networks in bfloat16 on a CPU where that is faster. Gives the type that their input should have."""
    fast = weights == torch.float32 and device.type == "cpu" and has_fast_bfloat16(device)
    with torch.autocast("cpu", torch.bfloat16, enabled=fast):
        yield torch.bfloat16 if fast else weights
