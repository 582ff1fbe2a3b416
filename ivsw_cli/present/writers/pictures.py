"""How large a picture stands on the page."""

import struct
from collections.abc import Mapping

PIXELS_ACROSS = 2170  # of the page's text, so that a figure's letters match its caption's
WIDTH_OFFSET = 16  # where a PNG file's header holds its width


def width_shares(pictures: Mapping[str, bytes]) -> dict[str, float]:
    """Return the share of the page's text width that each PNG picture should take, from its width in pixels."""
    return {name: struct.unpack_from(">I", png, WIDTH_OFFSET)[0] / PIXELS_ACROSS for name, png in pictures.items()}
