"""A part of the pipeline that is pushed to the Hub by itself makes a private repository, as the pipeline does."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)


def private_by_default(component: _Class) -> _Class:
    """Override the two inherited methods that can upload. They keep their signatures, which diffusers inspects."""
    for name in ("push_to_hub", "save_pretrained"):
        setattr(component, name, _private(getattr(component, name)))
    return component


def _private(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def privately(self: object, *arguments: Any, **options: Any) -> Any:
        return method(self, *arguments, **options | {"private": options.get("private") is not False})

    return privately
