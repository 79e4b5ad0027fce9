"""Checking a radio's URI before libiio sees it: given no address, or one that it cannot resolve, libiio scans."""

import ipaddress
import re
import socket

from sdrskg.errors import InputError, RadioError

_USB = re.compile(r"usb:\d{1,3}\.\d{1,3}(\.\d{1,3})?", re.ASCII)
_IP = re.compile(r"ip:(?P<host>[A-Za-z0-9][\w.-]{0,252}|\[[0-9A-Fa-f:.]{2,45}\])(:(?P<port>\d{1,5}))?", re.ASCII)
_FORMS = "give ip:HOST, ip:HOST:PORT or usb:BUS.DEVICE.INTERFACE"


def explicit_uri(uri: str | None) -> str:
    """Return a URI that names exactly one device, with any host name replaced by its address."""
    text = (uri or "").strip()
    if _USB.fullmatch(text):
        return text
    match = _IP.fullmatch(text)
    if not match:
        raise InputError(f"the radio URI {text[:80]!r} does not name one device, and sdrskg never scans: {_FORMS}")
    port = match["port"]
    if port and not 0 < int(port) < 2**16:
        raise InputError(f"the radio URI {text[:80]!r} has a port outside 1 to 65535: {_FORMS}")
    address = _address(match["host"])
    if not port:
        return f"ip:{address}"
    return f"ip:[{address}]:{int(port)}" if address.version == 6 else f"ip:{address}:{int(port)}"


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    try:
        return ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        # The resolver would read a mistyped "10.1.2" as another machine's address.
        if host.startswith("[") or host.replace(".", "").isdigit():
            raise InputError(f"{host[:80]!r} is not an IP address: {_FORMS}") from None
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise RadioError(f"the radio's name {host[:80]!r} does not resolve; check it, or give its IP address") from None
    return min((ipaddress.ip_address(entry[4][0]) for entry in found), key=lambda address: address.version)
