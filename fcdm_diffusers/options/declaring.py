"""How an option is declared: as a dataclass's field, from which come its flag, its keyword, its check and its help.

    @dataclass(frozen=True, kw_only=True)
    class Sampling(Declared):
        seed: int = option(0, "of the samples", whole(0), metavar="N", group=Group.MODEL)

    @takes(Sampling)
    def draw(path, **options):
        sampling = Sampling.among(options)

`add_flags(parser, Sampling)` then gives a command `--seed`, and `keywords(args, Sampling)` hands it to `draw`.
"""

import argparse
import inspect
import math
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields
from enum import Enum
from functools import partial, wraps
from numbers import Integral, Real
from typing import Any, Self, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Group(Enum):
    """The headings of `--help`, in their order."""

    COMMON = "most often needed"
    OUTPUT = "the output"
    GEOMETRY = "the geometry (default: the file's, or found)"
    ANGLES = "the angles (default: the file's)"
    READING = "reading the scan"
    CORRECTIONS = "corrections (default: what the views call for)"
    MODEL = "the model"
    MACHINE = "the machine"


@dataclass(frozen=True)
class Kind:
    """The values that an option takes.

    Attributes:
        what: Completes "--flag takes ...".
        fits: Whether a value is one of them.
        convert: From a flag's text, or from a value that fits, to the value that is kept.
    """

    what: str
    fits: Callable[[Any], object]
    convert: Callable[[Any], Any] = lambda value: value
    choices: tuple[str, ...] = ()

    def checked(self, name: str, value: Any) -> Any:
        if not self.fits(value):
            raise ValueError(f"{flag_of(name)} takes {self.what}, not {value!r}.")
        return self.convert(value)

    def parsed(self, text: str) -> Any:
        try:
            if self.fits(value := self.convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"takes {self.what}, not {text}")


def whole(least: int) -> Kind:
    return Kind(f"a whole number of at least {least}", lambda n: isinstance(n, Integral) and int(n) >= least, int)


def number(what: str = "a number", least: float = -math.inf, most: float = math.inf) -> Kind:
    """A finite one."""

    def fits(value: Any) -> bool:
        value = value.item() if getattr(value, "ndim", None) == 0 else value
        return isinstance(value, Real) and math.isfinite(value) and least <= float(value) <= most

    return Kind(what, fits, float)


def one_of(*choices: str) -> Kind:
    return Kind(f"{', '.join(choices[:-1])} or {choices[-1]}", choices.__contains__, choices=choices)


SPAN = Kind(
    "A:B, such as 100:200, or 7:8 for number 7 alone",
    lambda span: not isinstance(span, str) or re.fullmatch(r"\d*:\d*", span.strip()),
)
"""Text is checked for its form. A range, a slice or a pair is left to the code that knows the bounds."""


def option(default: Any, help: str, kind: Kind | None = None, *, group: Group = Group.READING, **flag: Any) -> Any:
    """The field of an option. With the default `False` it is a switch. `None` is never checked against `kind`.

    `flag` goes to argparse's `add_argument`: `metavar`, say, or `type` where there is no `kind`. With `nargs`,
    `kind` is that of each item.
    """
    return field(default=default, metadata={"help": help, "kind": kind, "group": group, "flag": flag})


@dataclass(frozen=True, kw_only=True)
class Declared:
    """A set of options, checked and coerced when it is made."""

    def __post_init__(self) -> None:
        for one in fields(self):
            object.__setattr__(self, one.name, _checked(one, getattr(self, one.name)))

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> Self:
        """From those of `options` that are this set's."""
        return cls(**{one.name: options[one.name] for one in fields(cls) if one.name in options})


def _checked(one: Field, value: Any) -> Any:
    kind, count = one.metadata["kind"], one.metadata["flag"].get("nargs")
    if one.default is False:
        return bool(value)
    if kind is None or value is None:
        return one.default if value is None else value
    if count is None:
        return kind.checked(one.name, value)
    items = list(value) if hasattr(value, "__len__") and not isinstance(value, str) else [value]
    if isinstance(count, int) and len(items) != count:
        raise ValueError(f"{flag_of(one.name)} takes {count} values, not {value!r}.")
    return tuple(kind.checked(one.name, item) for item in items)


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _fields(sets: tuple[type[Declared], ...]) -> list[Field]:
    return sorted(
        {one.name: one for declared in sets for one in fields(declared)}.values(),
        key=lambda one: list(Group).index(one.metadata["group"]),
    )


def add_flags(parser: argparse.ArgumentParser, *sets: type[Declared]) -> None:
    groups: dict[Group, Any] = {}
    for one in _fields(sets):
        kind, group, text = one.metadata["kind"], one.metadata["group"], one.metadata["help"].replace("%", "%%")
        settings: dict[str, Any] = {"action": "store_true"} if one.default is False else {"default": one.default}
        if kind is not None:
            settings |= {"choices": kind.choices} if kind.choices else {"type": kind.parsed}
        text += "" if one.default is None or one.default is False else " (default: %(default)s)"
        groups[group] = groups.get(group) or parser.add_argument_group(group.value)
        groups[group].add_argument(flag_of(one.name), help=text, **settings | one.metadata["flag"])


def keywords(args: argparse.Namespace, *sets: type[Declared]) -> dict[str, Any]:
    """The parsed flags of these sets."""
    return {one.name: getattr(args, one.name) for one in _fields(sets)}


def takes(*sets: type[Declared]) -> Callable[[_Function], _Function]:
    """Show a function's `**options` in its signature and docstring as these sets' keywords, and refuse any other."""
    return partial(_with_keywords, _fields(sets))


def _with_keywords(declared: list[Field], function: _Function) -> _Function:
    own, keyword = inspect.signature(function), partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    parameters = [one for one in own.parameters.values() if one.kind is not one.VAR_KEYWORD]
    parameters += [keyword(one.name, default=one.default, annotation=one.type) for one in declared]
    signature = own.replace(parameters=parameters)

    @wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        if unknown := options.keys() - signature.parameters.keys():
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {min(unknown)!r}")
        return function(*arguments, **options)

    fill = partial(textwrap.fill, width=116, initial_indent=" " * 4, subsequent_indent=" " * 8)
    lines = [fill(f"{one.name}: {one.metadata['help']}") for one in declared]
    checked.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", "Keyword Args:", *lines])
    checked.__signature__ = signature  # type: ignore[attr-defined]
    return cast(_Function, checked)
