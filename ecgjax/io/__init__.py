"""Recordings in files: one module per format."""

from ecgjax.io.formats import read, write
from ecgjax.io.leads import select_leads
from ecgjax.io.recording import Annotation, Channel, Recording

__all__ = ["Annotation", "Channel", "Recording", "read", "select_leads", "write"]
