"""Matplotlib settings for figures whose text contains file and channel names."""

from contextlib import AbstractContextManager


def literal_text() -> AbstractContextManager[None]:
    """Return a context in which Matplotlib does not parse text between dollar signs as math."""
    import matplotlib

    return matplotlib.rc_context({"text.parse_math": False})
