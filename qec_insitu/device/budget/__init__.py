"""The error budget: learned noise, assigned to a circuit's gates, measurements and idles."""
