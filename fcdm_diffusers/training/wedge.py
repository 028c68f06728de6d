"""The network for wedges, trained on the slices that its own earlier rounds leave."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..data.prior_examples import sparse_problem, weights_of
from ..data.sets import TrainingData
from ..models.wedge import WedgeNet
from ..recon.wedge import MIRRORS, wedge_rounds
from .loop import Batch, Stage
from .losses import error_likelihood

_CHANCE = 1 / 16  # That a scan has its next round in a step. The network is not to remember it from the one before.
_COARSE_ROUNDS = 10  # Later ones still gain, and need nothing new.
_WIDEST = 208  # Pixels. Finer rounds would take most of the time, and are much like the others.
_GOOD_ENOUGH = 0.04  # An error in the network's units, below which little more is to be won.
_ERROR_WEIGHT = 0.1


class _Episode:
    """A scan on its way through the rounds."""

    def __init__(self, net: WedgeNet, scan: Batch) -> None:
        self._problem, self.truth = sparse_problem(scan), scan["truth0"]
        (self.state,) = self._problem.states([scan["image0"]], [scan["step0"]])
        self.weight = weights_of(scan, self._problem, self.state)[0]
        arc = self._problem.geometry.arc
        assert arc is not None
        self.rounds = wedge_rounds(net, arc, coarse=_COARSE_ROUNDS)

    def advance(self, step: Tensor) -> None:
        step, state = step * self.state.grid.disc, self.state
        (self.state,) = self._problem.states([state.image + step], [step])
        self.rounds.pop(0)

    @property
    def is_over(self) -> bool:
        return not self.rounds or self.rounds[0].side(len(self.truth)) > _WIDEST

    @property
    def psnr(self) -> float:
        left = (self.weight * (self.state.image - self.truth).square()).sum() / self.weight.sum()
        return 10 * float(((self.truth.max() - self.truth.min()).square() / left).log10())


class _Visit:
    """An episode's next round, under a `mirror` of its own. `wanted` holds the true change and each pixel's weight."""

    def __init__(self, episode: _Episode, mirror: tuple[int, ...]) -> None:
        self._episode, self._round = episode, replace(episode.rounds[0], mirror=mirror)
        self.told = self._round.evidence(episode.state)
        change = (episode.truth - episode.state.image) / self.told.unit
        self.wanted = self._round.as_seen(torch.stack([change, episode.weight]))

    def end(self, step: Tensor) -> None:
        self._episode.advance(self._round.given_back(step, len(self._episode.truth)) * self.told.unit)


class WedgeStage(Stage):
    """A batch holds one scan, which joins those under way. Some of them then have a round, and the network learns
    from those. No gradient goes from round to round. A resumed run starts with none under way.
    """

    name = "wedge"
    collate = list

    def __init__(self, net: WedgeNet) -> None:
        super().__init__()
        self.net, self._episodes = net, list[_Episode]()

    def size_of(self, batch: Batch) -> int:
        return 1

    def losses(self, batch: Batch, generator: torch.Generator) -> dict[str, Tensor]:
        rng, alike = np.random.default_rng(int(torch.randint(2**62, (), generator=generator))), defaultdict(list)
        with torch.autocast(batch["views"].device.type, enabled=False):  # The projectors need all of float32.
            under_way, newest = [one for one in self._episodes if not one.is_over], _Episode(self.net, batch)
            self._episodes = [*under_way, newest]
            for place in rng.permutation(len(under_way))[: round(_CHANCE * len(under_way))].tolist() + [-1]:
                visit = _Visit(self._episodes[place], MIRRORS[rng.integers(len(MIRRORS))])
                alike[visit.wanted.shape].append(visit)
        left, doubts = [], []
        for visits in alike.values():
            steps, log_errors = self.net(*map(torch.stack, zip(*(one.told.inputs for one in visits), strict=True)))
            wanted, weight = torch.stack([one.wanted for one in visits]).unbind(1)
            weight = weight.clamp(min=0) / weight.sum((1, 2), keepdim=True)
            left.append((weight * (steps - wanted).square()).sum((1, 2)))
            doubts.append((weight * error_likelihood(steps.detach() - wanted, log_errors)).sum((1, 2)))
            with torch.autocast(steps.device.type, enabled=False):
                for visit, step in zip(visits, steps.detach(), strict=True):
                    visit.end(step)
        error = (torch.cat(left) + _GOOD_ENOUGH**2).log().mean()  # It weighs each slice as a mean of PSNRs does.
        return {"loss": error + _ERROR_WEIGHT * torch.cat(doubts).mean(), "error_left": error.detach().exp()}

    @torch.no_grad()
    def validate(self, data: TrainingData, device: torch.device) -> dict[str, float]:
        """The slices' mean PSNR in dB after the rounds and before them."""
        scores = []
        for number in range(data.validation_size):
            episode = _Episode(
                self.net, {name: part.to(device) for name, part in data.validation.whole(number).items()}
            )
            before = episode.psnr
            while episode.rounds:
                episode.advance(episode.rounds[0]([(episode.state, [])])[0][0])
            scores.append([episode.psnr, before])
        after, before = np.mean(scores, 0).round(3).tolist()
        return {"psnr": after, "input_psnr": before}
