"""Bags and CSV files, as aligned arrays."""

from .loading import load_recording

__all__ = ["load_recording"]
