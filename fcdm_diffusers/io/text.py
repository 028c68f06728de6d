"""Text files in any encoding, and the settings files that scanners leave beside their frames."""

import codecs
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Self

LARGEST_FILE = 64 * 2**20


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
    """Lines of `key = value`, whatever their section. Keys ignore case and spaces, and the first of a name counts."""

    path: Path
    values: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> Self:
        pairs = [line.partition("=") for line in read_text(path).splitlines() if "=" in line]
        return cls(path, {_plain(key): value.strip(" \t\"'") for key, _, value in reversed(pairs)})

    def text(self, key: str) -> str:
        return self.values.get(_plain(key), "")

    def number(self, key: str) -> float | None:
        """None if the key is absent or empty. Windows writes a decimal comma in many countries."""
        try:
            return float(self.text(key).replace(",", ".")) if self.text(key) else None
        except ValueError:
            raise ValueError(f"{self.path}: {key} is {self.text(key)!r}, not a number. Correct it.") from None


def _plain(key: str) -> str:
    return "".join(key.lower().replace("μ", "u").split())
