"""The protocol: messages, the two state machines, and the loop that joins them to a modem and a radio."""

from sdrskg.link.alice import Alice
from sdrskg.link.bob import Bob
from sdrskg.link.machine import LinkResult, Status
from sdrskg.link.policy import Policy
from sdrskg.link.station import Station

__all__ = ["Alice", "Bob", "LinkResult", "Policy", "Station", "Status"]
