"""The run folder, and readers of checkpoints and tables that were made elsewhere."""
