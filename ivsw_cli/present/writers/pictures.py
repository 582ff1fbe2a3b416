"""How large a picture stands on the page."""

import struct
from collections.abc import Mapping

PIXELS_ACROSS = 2170  # of the page's text, so that a figure's letters match its caption's


def shares(pictures: Mapping[str, bytes]) -> dict[str, float]:
    """Of the text's width, from the width in each PNG's header."""
    return {name: struct.unpack_from(">I", png, 16)[0] / PIXELS_ACROSS for name, png in pictures.items()}
