"""Text files in any encoding, and the settings files that scanners leave beside their frames."""

import codecs
import re
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from typing import Self

LARGEST_FILE = 64 * 2**20
NUMBER = re.compile(r"(?:(?<![^_ =/])-)?\d+(?:\.\d+)?")  # in a file's name


def read_text(path: Path) -> str:
    with path.open("rb") as file:
        return decode(file.read(LARGEST_FILE))


def decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.rstrip(b"\0").count(0) > len(content) // 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:  # digits are the same in every legacy code page, and only they matter
        text = content.decode("cp1252", errors="replace")
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    return re.sub("[\ufeff\u200b\u200e\u200f\x1a\0]", "", re.sub("[\u2212\u2013]", "-", text))


def words_of(name: str) -> Counter[str]:
    """The words of a name in snake or camel case, in lower case."""
    return Counter(word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name))


@dataclass(frozen=True)
class Settings:
    """Lines of `key = value`. Keys ignore case and spaces. The first of a name counts, or ask for `[section]key`."""

    path: Path
    values: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> Self:
        values: dict[str, str] = {}
        section = ""
        for line in read_text(path).splitlines():
            key, equals, value = line.partition("=")
            if not equals and line.strip().startswith("["):
                section = line
            for name in (key, section + key) if equals else ():
                values.setdefault(_plain(name), value.strip(" \t\"'"))
        return cls(path, values)

    def text(self, key: str) -> str:
        return self.values.get(_plain(key), "")

    def number(self, key: str, unit: str = "") -> float | None:
        """None if the key is absent or empty. Windows writes a decimal comma in many countries."""
        if not (text := self.text(key).removesuffix(unit)):
            return None
        with suppress(ValueError):
            if isfinite(number := float(text.replace(",", "."))):
                return number
        raise ValueError(f"{self.path}: {key} is {self.text(key)!r}, not a number. Correct it.")

    def changed(self, neutral: dict[str, float]) -> list[str]:
        """Those of these keys that are set to something else than their neutral value, as `key=value`."""
        found = []
        for key, value in neutral.items():
            with suppress(ValueError):
                if self.number(key) in (None, value):
                    continue
            found.append(f"{key}={self.text(key)}")
        return found


def _plain(key: str) -> str:
    return "".join(key.lower().replace("μ", "u").split())
