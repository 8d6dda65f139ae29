"""The `import` stage: runs from training that happened elsewhere."""
