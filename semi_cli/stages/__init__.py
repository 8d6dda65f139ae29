"""Each stage reads what earlier ones wrote, calls the parts below it, and writes its own artifacts."""
