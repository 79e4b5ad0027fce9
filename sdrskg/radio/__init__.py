"""One interface for radios, and its back ends: simulated, Pluto and replay."""
