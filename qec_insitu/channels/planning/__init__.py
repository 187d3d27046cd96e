"""Plans made before a run: round lengths, settings and code shapes."""
