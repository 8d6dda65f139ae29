"""Frozen, validated settings. They hold what affects an audit's result, not what affects only speed."""
