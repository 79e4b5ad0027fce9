"""An OFDM modem with which two radios draw a secret key from the fading channel between them."""

__version__ = "0.1.0"
