"""The protocol: messages, the two state machines, and the loop that joins them to a modem and a radio."""
