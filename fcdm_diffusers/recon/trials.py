"""What a fill with hidden views tells of the error."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .rows import FilledRow, terms_of
from .uncertainty import ErrorScale


@dataclass(frozen=True)
class Trial:
    filled: FilledRow
    """From the views that were not hidden. The hidden ones come first of those that were filled."""
    truth: Tensor
    """The hidden views."""

    @property
    def hidden(self) -> slice:
        """Their place in `filled`."""
        return slice(first := len(self.filled.row.views), first + len(self.truth))


def fit_error_scale(trials: Iterable[Trial]) -> ErrorScale:
    """Compare the terms of the error with the true one, in the rows that are not blank."""
    terms, errors, coverage = [], [], 0.9
    for trial in (one for one in trials if one.filled.row.span):
        if trial.filled.row.fit is not None:  # Its predicted error falls faster than the true one as the gaps narrow.
            coverage = 0.92
        measured = ~trial.truth.isnan()
        terms.append(terms_of([trial.filled])[:, 0, trial.hidden][:, measured])
        errors.append((trial.filled.estimate[trial.hidden] - trial.truth)[measured])
    if not terms:
        return ErrorScale((1.0, 1.0))
    return ErrorScale.fit(torch.cat(terms, 1)[:, None], torch.cat(errors)[None], coverage)
