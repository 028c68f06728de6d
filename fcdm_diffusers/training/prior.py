"""One round of the slice prior."""

import math
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from ..data.sets import TrainingData, collate
from ..models.prior import SlicePriorModel
from .loop import Batch, Cut, Stage
from .losses import doubt_loss
from .settings import StageSettings

ERROR_WEIGHT = 0.02  # Of the predicted error's likelihood, which is not to take much from the slice itself.


class RoundStage(Stage):
    """The error of the slice after round `index`, against its error before.

    With a `guide`, the round goes on expecting the error that the guide does. A recorded scan's true slices are noisy,
    and a round that took their noise for its own error would have `fidelity` put the views' noise back.
    """

    def __init__(
        self, prior: SlicePriorModel, index: int, settings: StageSettings, guide: SlicePriorModel | None = None
    ) -> None:
        super().__init__()
        self.guide = None if guide is None else deepcopy(guide.rounds[index]).requires_grad_(False)
        self.name, self.network, self.cut = f"round{index + 1}", prior.rounds[index], Cut(settings.crop)
        if not all(settings.crop) or any(side % prior.size_multiple for side in settings.crop):
            raise ValueError(f"rounds.crop must be multiples of {prior.size_multiple}, got {list(settings.crop)}.")

    def _errors(self, batch: Batch) -> tuple[Tensor, Tensor]:
        step, log_error = self.network(batch["planes"].permute(0, 3, 1, 2), batch["constants"])
        return step - batch["residual"], log_error

    def losses(self, batch: Batch, generator: torch.Generator) -> dict[str, Tensor]:
        errors, log_error = self._errors(batch)
        # The logarithm weighs each slice as a mean of PSNRs does; the slice's error keeps quiet crops from ruling it.
        left = (batch["weight"] * errors.square()).mean((1, 2)) / batch["energy"]
        guided = self.guide(batch["planes"].permute(0, 3, 1, 2), batch["constants"])[1] if self.guide else None
        doubt = (batch["weight"] * doubt_loss(errors, log_error, guided)).mean()
        return {"loss": (2 * left).log1p().mean() + ERROR_WEIGHT * doubt, "error_left": left.mean()}

    @torch.no_grad()
    def validate(self, data: TrainingData, device: torch.device) -> dict[str, float]:
        """The slices' mean PSNR in dB after the round and before it."""
        scores = []
        for number in range(data.validation_size):
            batch = {name: part.to(device) for name, part in collate([data.validation.whole(number)])[0].items()}
            weight = batch["weight"] / batch["weight"].sum().clamp(min=1)
            squares = [(weight * errors.square()).sum() for errors in (self._errors(batch)[0], batch["residual"])]
            scores.append([10 * math.log10(float(batch["peak"] ** 2 / (square + 1e-20))) for square in squares])
        after, before = np.mean(scores, 0).round(3).tolist()
        return {"psnr": after, "input_psnr": before}
