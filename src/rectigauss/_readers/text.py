"""The text of a model file. Only its comments go beyond ASCII, so a code page does not matter."""

import codecs


def decoded(data: bytes) -> str:
    """Decode the bytes, and end every line with a line feed alone."""
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
