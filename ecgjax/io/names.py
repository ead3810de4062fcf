"""Names from files, made safe to show."""

import re

# C0 and C1 controls, line separators, bidirectional overrides, and bytes that were no text.
CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """With control characters spelt out, since a name may hold a terminal's escape codes."""
    return CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)
