"""The part of the slice prior that fills a missing wedge."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from .rounds import Form, RoundNet

FORM = Form(planes=8, constants=8, gated=(0, 1, 2, 3, 4), activation=silu)
"""`recon/wedge.py` makes the planes and the constants."""
_MOMENTUM = 0.5


class WedgeNet(nn.Module):
    """One network for all rounds in a wedge, deep enough to see the whole of a coarse slice.

    It proposes a change, and says where it is unsure. A few iterations then take from the change what the measured
    views contradict, and put what they still want mostly into those places.
    """

    def __init__(self, widths: Sequence[int], layers: Sequence[int], iterations: int) -> None:
        super().__init__()
        self.iterations, self.size_multiple = iterations, 2 ** len(widths)
        self.net = RoundNet(widths, layers, layers[:-1], widths, widths[:-1], FORM)

    def forward(self, planes: Tensor, constants: Tensor, measured: Tensor, disc: Tensor) -> tuple[Tensor, Tensor]:
        """The slices' change and the logarithm of the error left, each `(batch, size, size)`.

        Args:
            planes: `(batch, planes, size, size)`. The first is the correction that the measured views ask for.
            constants: `(batch, constants)`.
            measured: how far the views hold each frequency of a slice that is padded to twice its size.
            disc: `(batch, size, size)`, 1 where a slice can hold anything.
        """
        step, log_error, freedom, *gates = self.net.maps(planes, constants)
        for index, gate in zip(FORM.gated[1:], gates, strict=True):
            step = torch.addcmul(step, gate, planes[:, index].float())
        size, rate = planes.shape[-1], 1.3 * freedom.sigmoid() * disc
        step = ahead = step * disc
        for _ in range(self.iterations):
            seen = torch.fft.irfft2(torch.fft.rfft2(ahead, (2 * size, 2 * size)) * measured)[:, :size, :size]
            last, step = step, torch.addcmul(ahead, rate, planes[:, 0] - seen)
            ahead = step.lerp(last, -_MOMENTUM)
        return step, log_error
