"""The emulator and the driver against the context of a real Pluto."""

from xml.etree import ElementTree

import pytest

from sdrskg.radio.emulator import attributes
from sdrskg.radio.emulator.attributes import Attributes, Key, context_xml
from sdrskg.radio.pluto import PlutoRadio
from sdrskg.radio.profile import load_profile
from tests.radio.rig import emulated

ISM_BANDS_HZ = {"pluto-433": (433.05e6, 434.79e6), "pluto-915": (902e6, 928e6), "pluto-2450": (2400e6, 2483.5e6)}


def contents(context):
    """Each attribute's value, and each channel's name and format."""
    values, channels = {}, {}
    for device in context.iter("device"):
        name = device.get("name")
        for tag, place in ("attribute", ""), ("debug-attribute", "debug"):
            values |= {Key(name, place, each.get("name")): each.get("value") for each in device.findall(tag)}
        for channel in device.iter("channel"):
            place = f"{channel.get('type')} {channel.get('id')}"
            values |= {Key(name, place, each.get("name")): each.get("value") for each in channel.iter("attribute")}
            channels[device.get("id"), name, place] = (
                channel.get("name"),
                [e.attrib for e in channel.iter("scan-element")],
            )
    return values, channels


@pytest.fixture(scope="module")
def real(shared):
    return contents(ElementTree.parse(shared / "data/pluto-context/pluto.xml").getroot())


def test_all_that_the_emulator_serves_exists_on_a_real_pluto(real):
    """The driver can reach nothing else, so this covers every attribute that it reads or writes."""
    values, channels = contents(ElementTree.fromstring(context_xml("model")))
    assert set(values) == set(Attributes().keys())
    assert set(values) <= set(real[0])
    assert channels == {key: real[1][key] for key in channels}


def test_ranges_and_factory_settings_are_the_real_ones(real):
    ours = Attributes()
    # The real context's rate is a little off its nominal crystal, and its I and Q tones differ in phase.
    keys = [key for key in ours.keys() if key.name not in ("tx_path_rates", "phase", attributes.REGISTERS)]  # noqa: SIM118
    assert {key: ours.read(key) for key in keys} == {key: real[0][key] for key in keys}
    assert (
        ours.read(Key("ad9361-phy", "", "tx_path_rates")).split()[1:]
        == real[0]["ad9361-phy", "", "tx_path_rates"].split()[1:]
    )


@pytest.mark.parametrize("name", ISM_BANDS_HZ)
def test_the_driver_writes_only_values_in_the_real_ranges(real, name):
    profile = load_profile(name)
    with emulated(profile) as emulator:
        PlutoRadio(emulator.uris["alice"], profile).close()
        written = emulator._air.plutos["alice"].written
    filtered, checked = False, set()
    for key, text in written:
        filtered = text == "1" if key == attributes.FIR_ENABLED else filtered
        allowed = real[0].get(key.available, "")
        if allowed.startswith("["):
            low, step, high = map(float, allowed.strip("[]").split())
            if key == attributes.SAMPLE_RATE and filtered:  # the context was read with the decimating filter off
                low //= 4
            assert low <= float(text) <= high, key
            assert (float(text) - low) % step == 0, key
            checked.add(key)
        elif allowed and key.device == "ad9361-phy":
            assert text in allowed.split(), key
    assert checked >= {
        attributes.RX_LO,
        attributes.TX_LO,
        attributes.RX_GAIN,
        attributes.TX_GAIN,
        attributes.SAMPLE_RATE,
    }
    assert (attributes.GAIN_MODE, "manual") in written


@pytest.mark.parametrize(("name", "band"), ISM_BANDS_HZ.items())
def test_profiles_are_quiet_and_inside_their_bands(name, band):
    radio = load_profile(name).radio
    edge_hz = radio.sample_rate_hz / 2 + radio.max_cfo_hz
    assert band[0] < radio.carrier_hz - edge_hz < radio.carrier_hz + edge_hz < band[1]
    assert radio.tx_gain_db <= -20
