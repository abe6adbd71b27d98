"""What decoding a PNG, JPEG or BMP picture will take, from its header."""

import struct
from typing import NamedTuple

from streampod.sources.inflated import DEFLATE_RATIO
from streampod.sources.strided import File

_PNG_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # that a pixel is stored as, by the type of colour
_PNG_PALETTE = 3
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}  # the markers that begin a frame
_JPEG_BASELINE, _JPEG_FIRST_ARITHMETIC = 0xC0, 0xC9
_JPEG_PIXELS_A_BYTE = 8 * 64  # Huffman codes take at least a bit for each block of 8 x 8


class PictureHeader(NamedTuple):
    """The size of a picture, decoded and stored."""

    width: int
    height: int
    pixel_bytes: int  # decoded, at most
    least_file_bytes: int  # that could hold so many pixels
    work_bytes: int = 0  # for each pixel, while it is decoded


def png_header(file: File) -> PictureHeader:
    """A palette is decoded to three colours, and a transparent colour to a further channel."""
    width, height, bits, colour_type = struct.unpack(">IIBB", file.bytes_at(16, 10))
    channels = 3 if colour_type == _PNG_PALETTE else _PNG_SAMPLES[colour_type]
    position, name = 8, b""
    while name not in (b"IDAT", b"IEND"):
        length, name = struct.unpack(">I4s", file.bytes_at(position, 8))
        if not name.isalpha():
            raise ValueError("its chunks are not those of a PNG file")
        channels += name == b"tRNS"
        position += length + 12
    stored = width * height * _PNG_SAMPLES[colour_type] * bits // 8
    return PictureHeader(width, height, channels * -(-bits // 8), stored // DEFLATE_RATIO)


def jpeg_header(file: File) -> PictureHeader:
    """For all but the baseline coding, the decoder may hold two bytes of coefficients for each sample."""
    position = 2
    while True:
        lead, marker, length = struct.unpack(">BBH", file.bytes_at(position, 4))
        if lead != 0xFF or marker in (0, 0xFF):  # decoders pass over padding
            position += 1
        elif marker in _JPEG_FRAMES:
            break
        else:
            position += 2 + length
    bits, height, width, channels = struct.unpack(">BHHB", file.bytes_at(position + 4, 6))
    least = width * height // _JPEG_PIXELS_A_BYTE if marker < _JPEG_FIRST_ARITHMETIC else 0
    work = 0 if marker == _JPEG_BASELINE else 2 * channels
    return PictureHeader(width, height, channels * -(-bits // 8), least, work)


def bmp_header(file: File) -> PictureHeader:
    """A negative height only says that the rows run downward."""
    is_old = file.bytes_at(14, 4) == struct.pack("<I", 12)
    width, height, _, bits = struct.unpack_from("<HHHH" if is_old else "<iiHH", file.bytes_at(18, 12))
    width, height = abs(width), abs(height)
    return PictureHeader(width, height, 4 if bits == 32 else 3, width * height * bits // 8)
