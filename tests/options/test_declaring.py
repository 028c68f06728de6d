"""One declaration gives an option its flag, its keyword, its check and its help."""

import argparse
import inspect
from dataclasses import dataclass

import numpy as np
import pytest

from fcdm_diffusers.options.declaring import Declared, Group, add_flags, keywords, number, one_of, option, takes, whole


@dataclass(frozen=True, kw_only=True)
class Example(Declared):
    dry_run: bool = option(False, "do 0% of it")
    count: int = option(1, "of things", whole(1), group=Group.COMMON)
    ends: tuple[float, float] | None = option(None, "of the range", number(), nargs=2)
    mode: str = option("a", "the way", one_of("a", "b"))


@takes(Example)
def job(path, **options):
    """Do it."""
    return Example.among(options)


@pytest.fixture
def parser():
    add_flags(parser := argparse.ArgumentParser(), Example)
    return parser


def test_flags_and_keywords_give_the_same(parser):
    assert job("x", **keywords(parser.parse_args([]), Example)) == job("x") == Example()
    flags = keywords(parser.parse_args(["--dry-run", "--count", "3", "--ends", "-1", "2", "--mode", "b"]), Example)
    given = job("x", dry_run=1, count=np.int64(3), ends=np.array([-1, 2]), mode="b")
    assert job("x", **flags) == given and type(given.count) is int and given.ends == (-1.0, 2.0)


def test_the_options_can_be_discovered(parser):
    assert list(inspect.signature(job).parameters) == ["path", "count", "dry_run", "ends", "mode"]
    assert inspect.signature(job).parameters["mode"].default == "a" and "ends: of the range" in job.__doc__
    text = parser.format_help()
    assert text.index("of things (default: 1)") < text.index("do 0% of it")
    with pytest.raises(TypeError, match="job.. got an unexpected keyword argument 'cuont'"):
        job("x", cuont=2)


@pytest.mark.parametrize(
    ("name", "value"), [("count", 0), ("count", 1.5), ("mode", "c"), ("ends", (1,)), ("ends", (0, float("nan")))]
)
def test_a_wrong_value_is_refused_by_its_flags_name(parser, capsys, name, value):
    with pytest.raises(ValueError, match=f"--{name} takes"):
        job("x", **{name: value})
    with pytest.raises(SystemExit):
        parser.parse_args([f"--{name}", *map(str, np.atleast_1d(value))])
    assert f"argument --{name}" in capsys.readouterr().err
