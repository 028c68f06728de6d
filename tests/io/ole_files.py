"""A writer of OLE compound files, which no maintained library offers, for small Xradia scans."""

import struct

import numpy as np

_END, _FREE, _TABLE = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD
_SECTOR, _SMALL_SECTOR, _SMALL = 512, 64, 4096


class _Store:
    def __init__(self, sector):
        self.sector, self.content, self.links = sector, b"", []

    def add(self, content):
        start, count = len(self.links), -(-len(content) // self.sector)
        self.links += [*range(start + 1, start + count), _END][:count]
        self.content += content.ljust(count * self.sector, b"\0")
        return start if count else _END

    def table(self):
        return np.array(self.links + [_FREE] * (-len(self.links) % 128), "<u4").tobytes()


def write_ole(path, streams):
    """`streams` maps "Folder/Name" to an array."""
    large, small = _Store(_SECTOR), _Store(_SMALL_SECTOR)
    entries = {"": {"kind": 5}}
    for name, values in streams.items():
        content = np.asarray(values).tobytes()
        entries.setdefault(name.partition("/")[0], {"kind": 1})
        start = (small if len(content) < _SMALL else large).add(content)
        entries[name] = {"kind": 2, "start": start, "size": len(content)}
    entries[""] |= {"start": large.add(small.content), "size": len(small.content)}
    for number, name in list(enumerate(entries))[1:]:
        parent = entries[name.rpartition("/")[0]]
        entries[name]["sibling"], parent["child"] = parent.get("child", _FREE), number
    directory = b""
    for name, entry in entries.items():
        label = (name.rpartition("/")[2] or "Root Entry").encode("utf-16-le") + b"\0\0"
        links = _FREE, entry.get("sibling", _FREE), entry.get("child", _FREE)
        place = entry.get("start", 0), entry.get("size", 0)
        directory += struct.pack("<64sHBB3I36xIQ", label, len(label), entry["kind"], 1, *links, *place)
    small_table = large.add(small.table()), len(small.table()) // _SECTOR
    directory_start = large.add(directory)
    tables = list(range(len(large.links), len(large.links) + len(large.links) // 127 + 1))
    large.links += [_TABLE] * len(tables)
    header = struct.pack("<8s16x5H10x", bytes.fromhex("d0cf11e0a1b11ae1"), 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<8I", len(tables), directory_start, 0, _SMALL, *small_table, _END, 0)
    header += struct.pack("<109I", *tables, *[_FREE] * (109 - len(tables)))
    path.write_bytes(header + large.content + large.table())
    return path
