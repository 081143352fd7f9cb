"""An append-only file of checksummed frames. docs/format.md describes it.

The header says up to which byte the file is known to be on disk. Everything before that byte
must be whole, or the file is refused as damaged. Frames after it count as far as they are
whole, so a writer that is killed, or is still writing, leaves a file that opens.
"""

import struct
import zlib

MAGIC = b"\x89GNM\r\n\x1a\n"
VERSION = 4
HEADER = struct.Struct("<8sIQ")  # magic, version, synced length; then their CRC-32
FRAME = struct.Struct("<QI")  # length and CRC-32 of the payload that follows
START = HEADER.size + 4


def header(synced: int, version: int = VERSION) -> bytes:
    fields = HEADER.pack(MAGIC, version, synced)
    return fields + zlib.crc32(fields).to_bytes(4, "little")
