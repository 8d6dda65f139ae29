"""Readers of file formats, with no knowledge of what the files mean."""
