"""The patch discriminator of stage 1, and its hinge losses."""

from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import relu


class PatchDiscriminator(nn.Module):
    """Scores each patch of 46 × 46 pixels as real (high) or decoded (low)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for before, after in ((1, width), (width, 2 * width), (2 * width, 4 * width)):
            layers += [nn.Conv2d(before, after, 4, 2, 1), nn.LeakyReLU(0.2)]
        self.layers = nn.Sequential(*layers, nn.Conv2d(4 * width, 1, 4, padding=2))

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(images.asinh()).float()

    def losses(self, real: Tensor, decoded: Tensor) -> tuple[Tensor, Tensor]:
        """The autoencoder's loss and the discriminator's. Each has gradients for its own side only."""
        frozen = {name: weight.detach() for name, weight in self.named_parameters()}
        fooling = -functional_call(self, frozen, (decoded,)).mean()
        return fooling, (relu(1 - self(real)).mean() + relu(1 + self(decoded.detach())).mean()) / 2
