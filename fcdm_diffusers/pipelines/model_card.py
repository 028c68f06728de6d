"""A Hub model card, filled in from the record of the training run."""

import json
import re
from typing import Any

from huggingface_hub import ModelCardData

_TEXT = """---
{metadata}
---

# {title}

An FCDM checkpoint: it fills in the missing views of a sparse-view CT scan. It needs the
`fcdm-diffusers` package, an independent implementation of E et al., "FCDM: A Physics-Guided Bidirectional
Frequency Aware Convolution and Diffusion-Based Model for Sinogram Inpainting".

```python
from fcdm_diffusers import FCDMInpaintPipeline

pipe = FCDMInpaintPipeline.from_pretrained({repo_id})
filled = pipe(sinogram, mask=missing, angles=radians).sinograms
```

## Training

{training}

## Limits

Not for clinical use. Filled views are estimates, and a generative model can invent structure: check them with
`return_std` or `num_samples`, and with the self-check of `fcdm inpaint`.
In a limited-angle scan, edges that no view looks along are guesses.
Fan beams and slices take a checkpoint with a slice prior.
"""


def _code(text: object) -> str:
    """Inline code, whatever the text holds: it can close neither the span nor a table's cell."""
    plain = " ".join(str(text).split()).replace("|", "\\|")
    fence = "`" * (1 + max(map(len, re.findall("`+", plain)), default=0))
    return f"{fence} {plain} {fence}" if "`" in plain else f"`{plain}`"


def _table(values: dict[str, Any]) -> str:
    rows = [f"| {_code(name)} | {_code(value)} |" for name, value in values.items() if not isinstance(value, dict)]
    parts = ["\n".join(["| | |", "|---|---|", *rows])] if rows else []
    parts += [
        f"### {_code(name)}\n\n{_table(part)}" for name, part in values.items() if isinstance(part, dict) and part
    ]
    return "\n\n".join(parts)


def model_card(repo_id: str, record: dict[str, Any] | None) -> str:
    tags = ["fcdm", "computed-tomography", "sinogram-inpainting", "sparse-view"]
    metadata = ModelCardData(library_name="diffusers", pipeline_tag="image-to-image", tags=tags)
    training = "These weights came with no record of their training."
    if record:
        stages = {name: part for name, part in record.items() if name != "settings"}
        training = f"From the run's own record; `training_record.json` also holds every setting.\n\n{_table(stages)}"
        if not record.keys() & {"stage2", "base"}:
            training = f"**So far this holds only what comes before stage 2, and does not load yet.**\n\n{training}"
    return _TEXT.format(
        metadata=metadata.to_yaml(), title=_code(repo_id), repo_id=json.dumps(repo_id), training=training
    )
