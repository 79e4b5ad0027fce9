"""No test here reaches a library or the network: both are replaced."""

import socket

import pytest

from sdrskg.errors import InputError, RadioError
from sdrskg.radio.pluto import PlutoRadio, device
from sdrskg.radio.pluto.uri import explicit_uri
from sdrskg.radio.profile import load_profile

VAGUE = [None, "", " ", "ip:", "ip: ", "usb:", "usb:1", "ip::30431", "ip:[]", "local:", "xml:a.xml", "serial:", "a.b"]
GARBLED = ["ip:127.0.0.1:0", "ip:127.0.0.1:70000", "ip:127.1", "ip:300.0.0.1", "ip:\0x", "ip:a b", "usb:\u0661.2.3"]


@pytest.fixture(autouse=True)
def sealed_off(monkeypatch):
    def resolve(host, *arguments, **options):
        if host != "bench.test":
            raise socket.gaierror
        return [(0, 0, 0, "", ("::1", 0, 0, 0)), (0, 0, 0, "", ("127.0.0.7", 0))]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr(device, "load_libraries", lambda: pytest.fail("the URI reached libiio"))


@pytest.mark.parametrize("uri", VAGUE + GARBLED)
def test_a_uri_that_names_no_single_device_never_reaches_libiio(uri):
    with pytest.raises(InputError, match="give ip:HOST"):
        PlutoRadio(uri, load_profile("pluto-915"))


def test_a_name_that_does_not_resolve_never_reaches_libiio():
    with pytest.raises(RadioError, match="does not resolve"):
        PlutoRadio("ip:absent.test", load_profile("pluto-915"))


@pytest.mark.parametrize(
    ("given", "opened"),
    [
        ("usb:1.4.5", "usb:1.4.5"),
        (" ip:127.0.0.1:30431\n", "ip:127.0.0.1:30431"),
        ("ip:bench.test", "ip:127.0.0.7"),
        ("ip:bench.test:9", "ip:127.0.0.7:9"),
        ("ip:[::1]:9", "ip:[::1]:9"),
    ],
)
def test_libiio_gets_an_address(given, opened):
    assert explicit_uri(given) == opened


@pytest.mark.parametrize("uri", ["", "ip:", "usb:"])
def test_the_doctor_refuses_too(cli, uri):
    assert "never scans" in cli("doctor", "--radio", uri).error
