"""Drawing figures whose titles and labels are users' names."""

from contextlib import AbstractContextManager


def literal_text() -> AbstractContextManager[None]:
    """Matplotlib would take what stands between two dollar signs for a formula."""
    import matplotlib

    return matplotlib.rc_context({"text.parse_math": False})
