"""The text of a model file. Only its comments go beyond ASCII, so a code page does not matter."""

import codecs


def decoded(data: bytes) -> str:
    """With "\\n" at the ends of lines."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
