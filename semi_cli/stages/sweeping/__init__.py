"""The `sweep` stage: one audit at each of many points."""
