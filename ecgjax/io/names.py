"""Making names that come from files safe to print."""

import re

# C0 and C1 control characters, line separators, bidirectional overrides, and the surrogates that
# stand for undecodable bytes.
CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Escape the control characters in `text`, since a name may hold terminal escape codes."""
    return CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)
