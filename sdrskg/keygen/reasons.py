"""Why there is no key, in words that a user can act on."""

STILL = "the channel is not changing, so all that varies is each receiver's own noise; move a radio or walk nearby"
REPEATING = "the movement is repeating, and a pattern is new only once; move in a way that does not repeat"
NOISY = (
    "the measurements are too noisy: the two sides share too little of what varies; raise the SNR, shorten the time "
    "between the two probes of a pair, and check that both measure the same link"
)
PHASE_HINT = ", or use the magnitude, as the phase is seldom reciprocal"
SHORT = "the trace is too short: the channel was new too few times; probe for longer or move faster"
EVE = "Eve is too close: her channel explains what Alice and Bob share; move the radios away from her"
IDENTICAL = "the two traces are identical, which no two receivers give; check that each comes from its own side"
UNCONFIRMED = "reconciliation failed, so the two sides hold different bits; run it again"


class NoKeyError(Exception):
    """Ends one side's work early. It never leaves the package."""
