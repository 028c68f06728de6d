import json
import shutil
import socket
import warnings
from contextlib import contextmanager
from unittest import mock

import huggingface_hub
import numpy as np
import pytest
import torch
from balls import cone_of, cone_views
from diffusers import DiffusionPipeline
from discs import ROOT, all_but_every, decibels, disc_sinogram, half_turn
from hub_server import TOKEN

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.cli import main
from fcdm_diffusers.pipelines.hub import publish
from fcdm_diffusers.pipelines.model_card import model_card

STORED = ROOT / "tests" / "stored" / "checkpoint-v1"
ENTRY = ROOT / "pipelines" / "pipeline_fcdm_inpaint.py"


def fill(pipeline):
    return pipeline(disc_sinogram(half_turn(32), 32), all_but_every(3, 32), center=15.5).sinograms


def fill_with_all_that_format_2_adds(pipeline):
    stack = np.stack([disc_sinogram(half_turn(32), 32, zoom=zoom, noise=0.01) for zoom in (0.9, 1, 1.1)])
    mask = all_but_every(3, 32)[:, None] | (np.arange(32) == 20)
    return pipeline(stack, mask, center=15.5, adjacent=True, denoise=True).sinograms[1]


def fill_a_cone(pipeline):
    beam, angles = cone_of(30, 32), np.arange(32) * np.pi / 16
    views = cone_views(angles, 8, 32, beam, noise=0.01)
    return pipeline(views, all_but_every(3, 32), angles, 15.5, beam=beam, denoise=True).sinograms[1]


def fill_a_wedge(pipeline):
    missing = (np.arange(48) < 5) | (np.arange(48) > 25)
    return pipeline(disc_sinogram(half_turn(48), 32, noise=0.01), missing, center=15.5).sinograms


@pytest.fixture(scope="module")
def tiny():
    return FCDMInpaintPipeline.from_pretrained(STORED)


@contextmanager
def offline():
    forget_sessions = getattr(huggingface_hub.utils, "reset_sessions", bool)  # Before 1.0, they keep the setting.
    try:
        with mock.patch.object(huggingface_hub.constants, "HF_HUB_OFFLINE", True):
            forget_sessions()
            yield
    finally:
        forget_sessions()


def edited(tmp_path, **changes):
    folder = shutil.copytree(STORED, tmp_path / "edited")
    index = json.loads((folder / "model_index.json").read_text())
    (folder / "model_index.json").write_text(json.dumps(index | changes))
    return folder


def test_a_checkpoint_of_format_1_still_gives_what_it_gave(tiny):
    """Its weights are random and large, so a change to the networks or to the conditioning shows."""
    assert decibels(fill(tiny), np.load(STORED.with_suffix(".npy"))) > 55


def test_a_checkpoint_of_format_2_still_gives_what_it_gave():
    """Other gridding kernels and bfloat16 agree to over 70 dB. Another weight of total variation gives 36."""
    stored = STORED.with_name("checkpoint-v2")
    filled = fill_with_all_that_format_2_adds(FCDMInpaintPipeline.from_pretrained(stored))
    assert decibels(filled, np.load(f"{stored}.npy")) > 65


def test_a_checkpoint_of_format_3_still_gives_what_it_gave():
    """bfloat16 agrees to 82 dB. With a plane, the spectra or the weight of a cone's TV off by 30%, it is under 67."""
    stored = STORED.with_name("checkpoint-v3")
    pipeline = FCDMInpaintPipeline.from_pretrained(stored)
    for run, expected in zip((fill_with_all_that_format_2_adds, fill_a_cone), np.load(f"{stored}.npy"), strict=True):
        assert decibels(run(pipeline), expected) > 70


@pytest.mark.filterwarnings("ignore:No view covers")
def test_a_checkpoint_of_format_4_still_gives_what_it_gave(monkeypatch):
    """In float32, since twenty rounds in bfloat16 agree to only 52 dB. With the planes' unit off by 30%, it is 46."""
    monkeypatch.setattr("fcdm_diffusers.recon.precision.has_fast_bfloat16", lambda device: False)
    stored = STORED.with_name("checkpoint-v4")
    assert decibels(fill_a_wedge(FCDMInpaintPipeline.from_pretrained(stored)), np.load(f"{stored}.npy")) > 60


def test_a_checkpoint_of_format_5_still_gives_what_it_gave():
    """bfloat16 agrees to 78 dB. With a cone taken for rows, it is 41."""
    stored = STORED.with_name("checkpoint-v5")
    pipeline = FCDMInpaintPipeline.from_pretrained(stored)
    for run, expected in zip((fill_with_all_that_format_2_adds, fill_a_cone), np.load(f"{stored}.npy"), strict=True):
        assert decibels(run(pipeline), expected) > 70


def test_the_bundled_checkpoint_is_small_and_loads_as_float32(pipe):
    files = [file for file in (ROOT / "fcdm_diffusers" / "checkpoints").rglob("*") if file.is_file()]
    assert {file.suffix for file in files} == {".json", ".safetensors"}
    assert sum(file.stat().st_size for file in files) < 20e6
    assert {weight.dtype for weight in pipe.unet.parameters()} == {torch.float32}


def test_saving_keeps_the_record_and_names_only_the_public_package(pipe, tmp_path):
    pipe.save_pretrained(tmp_path)
    assert json.loads((tmp_path / "model_index.json").read_text())["vae"] == ["fcdm_diffusers", "BFDCAutoencoderKL"]
    assert json.loads((tmp_path / "training_record.json").read_text())["stage2"]["preset"] == "fcdm-small-paths"
    assert not any(str(ROOT) in file.read_text() for file in tmp_path.rglob("*.json"))
    assert np.array_equal(fill(FCDMInpaintPipeline.from_pretrained(tmp_path)), fill(pipe))


def test_diffusers_loads_the_same_pipeline_through_the_entry_file(tiny):
    other = DiffusionPipeline.from_pretrained(STORED, custom_pipeline=str(ENTRY), trust_remote_code=True)
    assert type(other) is FCDMInpaintPipeline and np.array_equal(fill(other), fill(tiny))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 6}, "version 6.*Upgrade"),
        ({"_class_name": "DDPMPipeline"}, "no FCDM checkpoint"),
        ({"unet": ["my_unet", "MyUNet"]}, "my_unet"),
    ],
)
def test_foreign_checkpoints_are_refused(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        FCDMInpaintPipeline.from_pretrained(edited(tmp_path, **changes))


def test_a_wrong_name_lists_the_bundled_ones():
    with pytest.raises(FileNotFoundError, match="fcdm-smal is no folder.*fcdm-small"):
        FCDMInpaintPipeline.from_pretrained("fcdm-smal")


def test_publish_and_download(hub, tiny, tmp_path, monkeypatch, capsys):
    folder = edited(tmp_path)
    (folder / "private-notes.txt").write_text("not for the Hub")
    (folder / "unet/notes.json").write_text("{}")
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    assert main(["publish", str(folder), "lab/mine"]) == main(["publish", str(folder), "lab/model", "--public"]) == 0
    assert [line.split()[3] for line in capsys.readouterr().out.splitlines()] == ["private", "public"]
    assert [bool(repository.private) for repository in hub.repositories.values()] == [True, False]
    files = hub.repositories["lab/model"].at("main")[1]
    assert not {"private-notes.txt", "unet/notes.json"} & files.keys() and files[ENTRY.name] == ENTRY.read_bytes()
    assert huggingface_hub.ModelCard(files["README.md"].decode()).data.library_name == "diffusers"

    cache = tmp_path / "cache"
    assert np.array_equal(fill(FCDMInpaintPipeline.from_pretrained("lab/model", cache_dir=cache)), fill(tiny))
    assert list(cache.rglob("*.safetensors")) and not list(cache.rglob("*.py"))

    hub.requests.clear()
    FCDMInpaintPipeline.from_pretrained("lab/model", cache_dir=cache, local_files_only=True)
    with offline():
        assert np.array_equal(fill(FCDMInpaintPipeline.from_pretrained("lab/model", cache_dir=cache)), fill(tiny))
        with pytest.raises(OSError, match="could not be fetched"):
            FCDMInpaintPipeline.from_pretrained("lab/model", cache_dir=tmp_path / "empty")
    assert not hub.requests


def test_revisions_and_tokens(hub, tiny, tmp_path):
    first = tiny.push_to_hub("lab/secret", private=True, token=TOKEN).rpartition("/")[2]
    later = FCDMInpaintPipeline.from_pretrained(edited(tmp_path, default_steps=5))
    later.save_pretrained(tmp_path / "later", push_to_hub=True, repo_id="lab/secret", token=TOKEN)
    with pytest.raises(OSError, match="lab/secret"):
        FCDMInpaintPipeline.from_pretrained("lab/secret", cache_dir=tmp_path)
    for revision, steps in ((None, 5), (first, 2)):
        loaded = FCDMInpaintPipeline.from_pretrained("lab/secret", revision=revision, token=TOKEN, cache_dir=tmp_path)
        assert loaded.config.default_steps == steps


def test_publishing_without_a_login_fails_in_words(hub, capsys):
    assert main(["publish", str(STORED), "lab/model"]) == 1
    assert "401" in capsys.readouterr().err and not hub.repositories


def test_a_file_name_stays_text_in_the_card():
    card = model_card("lab/model", {"stage2": {"data": "a|b `x`\n# <script>", "steps": 7}})
    assert "| `data` | `` a\\|b `x` # <script> `` |" in card and "| `steps` | `7` |" in card


def test_only_the_card_of_an_unfinished_run_says_that_it_does_not_load():
    assert "does not load" in model_card("lab/model", {"prior": {"steps": 7}})
    assert "does not load" not in model_card("lab/model", {"base": {"stage2": {}}, "prior": {"steps": 7}})


def test_the_snippet_that_the_hub_shows_works_and_our_class_runs_none_of_its_code(hub, pipe, tmp_path):
    pipe.save_pretrained(tmp_path / "saved", push_to_hub=True, repo_id="lab/model", token=TOKEN, private=False)
    for source in ("lab/model", tmp_path / "saved"):
        generic = DiffusionPipeline.from_pretrained(source, trust_remote_code=True, cache_dir=tmp_path / "cache")
        assert type(generic) is FCDMInpaintPipeline and np.array_equal(fill(generic), fill(pipe))
    code = list(tmp_path.rglob("*.py"))
    assert len(code) >= 10
    for file in code:
        file.write_text("raise SystemExit('this ran')")
    for source in ("lab/model", tmp_path / "saved"):
        assert np.array_equal(
            fill(FCDMInpaintPipeline.from_pretrained(source, cache_dir=tmp_path / "cache")), fill(pipe)
        )


def test_the_shards_of_an_earlier_save_or_push_are_not_loaded(hub, tiny, tmp_path):
    older, upload = (
        FCDMInpaintPipeline.from_pretrained(STORED),
        {"push_to_hub": True, "repo_id": "lab/m", "token": TOKEN, "private": False},
    )
    older.unet.head.weight.data.zero_()
    older.save_pretrained(tmp_path / "m", max_shard_size="20KB", **upload)
    assert any("-of-" in path for path in hub.repositories["lab/m"].at("main")[1])
    hub.repositories["lab/m"].at("main")[1]["LICENSE"] = b"the owner's"
    tiny.save_pretrained(tmp_path / "m", **upload)
    assert "LICENSE" in hub.repositories["lab/m"].at("main")[1]
    for source in ("lab/m", tmp_path / "m"):
        assert np.array_equal(fill(FCDMInpaintPipeline.from_pretrained(source, cache_dir=tmp_path)), fill(tiny))


def test_a_variant_stands_beside_the_plain_weights(hub, tiny, tmp_path):
    def variants():
        return sorted(path for path in hub.repositories["lab/m"].at("main")[1] if path.startswith("unet/diffusion"))

    tiny.push_to_hub("lab/m", token=TOKEN, safe_serialization=True, private=False)
    tiny.push_to_hub("lab/m", token=TOKEN, variant="ema")
    assert len(variants()) == 2
    assert np.array_equal(
        fill(FCDMInpaintPipeline.from_pretrained("lab/m", variant="ema", cache_dir=tmp_path)), fill(tiny)
    )
    tiny.push_to_hub("lab/m", token=TOKEN)
    assert len(variants()) == 2
    with pytest.raises(ValueError, match="pickles"):
        tiny.push_to_hub("lab/m", token=TOKEN, safe_serialization=False)


def test_private_weights_do_not_go_to_a_public_repository(hub, tiny):
    tiny.push_to_hub("lab/open", token=TOKEN, private=False)
    with pytest.raises(ValueError, match="lab/open exists and is public"):
        tiny.push_to_hub("lab/open", token=TOKEN, private=True)
    assert len(hub.repositories["lab/open"].commits) == 1


def test_every_way_to_the_hub_makes_a_private_repository(hub, pipe, tmp_path):
    for name, part in {"all": pipe, **pipe.components}.items():
        part.push_to_hub(f"lab/{name}", token=TOKEN)
        part.save_pretrained(str(tmp_path / name), push_to_hub=True, repo_id=f"lab/saved-{name}", token=TOKEN)
    assert [bool(repository.private) for repository in hub.repositories.values()] == [True] * 12


@pytest.mark.parametrize(
    "data",
    [
        "rows 0 to 9 of secret of 2; x.h5; held out: rows from 12",
        "9 recorded scan(s); held out: secret.h5, …",
        "8 scan(s) prepared as TomoBank's; validation: secret.h5; test: secret2.h5",
    ],
)
def test_the_names_in_an_older_record_are_not_passed_on(hub, tmp_path, data):
    record = {"base": {"prior": {"data": data, "started_from": "secret"}}}
    ((folder := edited(tmp_path)) / "training_record.json").write_text(json.dumps(record))
    FCDMInpaintPipeline.from_pretrained(folder).save_pretrained(tmp_path / "again")
    publish(folder, "lab/m", token=TOKEN)
    files = hub.repositories["lab/m"].at("main")[1]
    for content in (
        files["README.md"],
        files["training_record.json"],
        (tmp_path / "again/training_record.json").read_bytes(),
    ):
        assert b"secret" not in content and data[:11].encode() in content


def test_the_owners_files_outlast_a_save_and_a_push(hub, tiny, tmp_path):
    upload, own = {"push_to_hub": True, "repo_id": "lab/m", "token": TOKEN}, ["unet/best.safetensors", "unet/notes.txt"]
    tiny.save_pretrained(tmp_path, **upload)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*its owner's")
        tiny.push_to_hub("lab/m", token=TOKEN)
    hub.repositories["lab/m"].at("main")[1].update(dict.fromkeys([*own, "README.md"], b"Mine."))
    for name in own:
        (tmp_path / name).write_text("Mine.")
    with pytest.warns(UserWarning, match="README.md of lab/m is its owner's"):
        tiny.save_pretrained(tmp_path, **upload)
    files = hub.repositories["lab/m"].at("main")[1]
    assert all(files[name] == (tmp_path / name).read_bytes() == files["README.md"] == b"Mine." for name in own)
    files["model_index.json"] = b'{"_class_name": "DDPMPipeline"}'
    with pytest.raises(ValueError, match="holds another model"):
        tiny.push_to_hub("lab/m", token=TOKEN)


def test_an_unreachable_hub_is_said_in_words(monkeypatch, capsys):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))  # Ours, and not listening.
        monkeypatch.setattr(huggingface_hub.constants, "ENDPOINT", f"http://127.0.0.1:{silent.getsockname()[1]}")
        assert main(["publish", str(STORED), "lab/model"]) == 1
    assert "cannot be reached" in capsys.readouterr().err
