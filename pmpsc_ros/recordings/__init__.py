"""Bags and other logs, as aligned arrays."""

from .loading import load_recording, load_recordings

__all__ = ["load_recording", "load_recordings"]
