"""Results in forms for people and for CI systems: an HTML page with plots, Markdown and JUnit XML."""
