"""From an IQ file to frames."""
