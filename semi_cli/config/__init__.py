"""Frozen, validated settings. They hold all that affects an audit's result, and nothing that affects only speed."""
