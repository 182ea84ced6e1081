"""Figures and HTML pages. matplotlib loads only with the modules that draw."""
