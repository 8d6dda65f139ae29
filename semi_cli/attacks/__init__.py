"""Snapshots or losses in, scores out. No attack is handed the membership of a round that it scores."""
