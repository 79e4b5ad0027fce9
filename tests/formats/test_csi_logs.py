import struct
import subprocess

import csiread
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrskg.errors import InputError
from sdrskg.formats.traces import Request, read_trace

NEXMON = "nexmon-43455c0-80mhz.pcap"
RECORD_BYTES = {"intel5300.dat": 395, "atheros.dat": 1907, NEXMON: 1100, "esp32.csv": 480}


@pytest.fixture
def logs(shared):
    return shared / "data/csi-logs"


def whole(reader):
    reader.read()
    return reader


@pytest.mark.parametrize("antennas", [(0, 0), (2, 1)])
def test_intel_matches_csiread_but_for_each_probes_gain(logs, antennas):
    reference = whole(csiread.Intel(str(logs / "intel5300.dat"), if_report=False))
    trace = read_trace(logs / "intel5300.dat", Request(antennas=antennas))
    expected = reference.get_scaled_csi_sm()[(..., *antennas)]
    shapes = [values / np.linalg.norm(values, axis=1, keepdims=True) for values in (trace.values, expected)]
    np.testing.assert_allclose(*shapes, atol=1e-9)
    np.testing.assert_allclose(trace.rss_db, whole(csiread.Intel(str(logs / "intel5300.dat"))).get_total_rss())
    assert trace.values.shape == (540, 30)


def test_atheros_matches_csiread_with_or_without_a_leading_byte(logs, tmp_path):
    reference = whole(csiread.Atheros(str(logs / "atheros.dat"), if_report=False))
    (tmp_path / "a").write_bytes(b"\0" + (logs / "atheros.dat").read_bytes())
    for path in (logs / "atheros.dat", tmp_path / "a"):
        np.testing.assert_array_equal(read_trace(path, Request(antennas=(1, 1))).values, reference.csi[:, :, 1, 1])


def test_nexmon_finds_its_chip_and_bandwidth(logs):
    reference = whole(csiread.Nexmon(str(logs / NEXMON), "43455c0", 80, if_report=False))
    trace = read_trace(logs / NEXMON)
    np.testing.assert_array_equal(trace.values, reference.csi[:, np.r_[-122:-1, 2:123]])
    assert "says that its chip is 43455c0" in read_trace(logs / NEXMON, Request(chip="4358")).warnings[0]


def test_nexmon_saved_by_wireshark_is_the_same(logs, program, tmp_path):
    command = [program("tshark"), "-r", logs / NEXMON, "-F", "pcapng", "-w", tmp_path / "a"]
    subprocess.run(command, check=True, capture_output=True)
    converted, original = read_trace(tmp_path / "a"), read_trace(logs / NEXMON)
    np.testing.assert_array_equal(converted.values, original.values)
    np.testing.assert_allclose(converted.times, original.times, rtol=0, atol=1e-6)


def nexmon_log(path, mark, csi):
    payload = b"\x11\x11\xc4\x08" + bytes(12) + struct.pack("<H", mark) + csi
    packet = bytes(34) + struct.pack(">4H", 5500, 5500, 8 + len(payload), 0) + payload
    head = struct.pack(">IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    path.write_bytes(head + 3 * (struct.pack(">4I", 0, 0, len(packet), len(packet)) + packet))
    return path


def test_an_unknown_chip_needs_the_option_and_zero_csi_is_an_error(tmp_path):
    path = nexmon_log(tmp_path / "a", 0x1234, struct.pack("<hh", 3, -4) * 64)
    with pytest.raises(InputError, match="--chip"):
        read_trace(path)
    np.testing.assert_array_equal(read_trace(path, Request(chip="4339")).values, np.full((3, 52), 3 - 4j))
    with pytest.raises(InputError, match=r"all CSI .* is zero"):
        read_trace(nexmon_log(path, 0x0065, bytes(256)))


@pytest.mark.parametrize(("name", "header_lines", "centre"), [("esp32.csv", 0, 32), ("esp32-with-header.csv", 1, 0)])
def test_esp32_matches_csiread_in_frequency_order(logs, tmp_path, name, header_lines, centre):
    (tmp_path / "a").write_text("".join((logs / name).read_text().splitlines(keepends=True)[header_lines:]))
    reference = whole(csiread.ESP32(str(tmp_path / "a"), if_report=False))
    trace = read_trace(logs / name)
    np.testing.assert_array_equal(trace.values, reference.csi[:, (np.r_[-26:0, 2:27] + centre) % 64])
    np.testing.assert_array_equal(trace.rss_db, reference.rssi)


def test_espressifs_layout_among_boot_messages_and_other_senders(tmp_path):
    def line(number, mac="aa:bb:cc:dd:ee:ff"):
        listed = ",".join(["1", str(number)] * 27 + ["0"] * 22 + ["1", str(number)] * 26)
        return f'CSI_DATA,{number},{mac},-40,{"0," * 18}128,0,"[{listed}]"\r\n'

    text = (
        "\x1b[0;32mI (31) boot: ready\x1b[0m\r\n"
        + line(5)
        + line(6)[:150]
        + "\n"
        + line(7, "11:22:33:44:55:66")
        + line(8)
    )
    (tmp_path / "a").write_text(text)
    trace = read_trace(tmp_path / "a")
    np.testing.assert_array_equal(trace.values, [[5 + 1j] * 51, [8 + 1j] * 51])
    np.testing.assert_array_equal(trace.numbers, [5, 8])
    assert ["damaged" in trace.warnings[0], "other senders" in trace.warnings[1]] == [True, True]


@pytest.mark.parametrize("name", ["intel5300.dat", "atheros.dat"])
def test_a_wrong_length_and_a_cut_cost_one_record_each(logs, tmp_path, name):
    raw, at = (logs / name).read_bytes(), 5 * RECORD_BYTES[name]
    (tmp_path / "a").write_bytes(raw[:at] + b"\xff\xff" + raw[at + 2 : -10])
    trace = read_trace(tmp_path / "a")
    np.testing.assert_array_equal(trace.values, np.delete(read_trace(logs / name).values, [5, -1], axis=0))
    assert "2 damaged or cut" in trace.warnings[-1]


@pytest.mark.parametrize("name", RECORD_BYTES)
def test_damaged_headers_never_bring_the_process_down(logs, tmp_path, name):
    size = RECORD_BYTES[name]
    start = (logs / name).read_bytes()[: 4 * size]
    columns = read_trace(logs / name).values.shape[1]
    places = st.builds(lambda record, at: record * size + at, st.integers(0, 3), st.integers(0, 100))

    @given(st.dictionaries(places, st.sampled_from([0, 1, 3, 4, 114, 128, 255]), max_size=12))
    def check(changes):
        (tmp_path / "a").write_bytes(bytes(changes.get(at, byte) for at, byte in enumerate(start)))
        try:
            values = read_trace(tmp_path / "a").values
        except InputError:
            return
        assert len(values) <= 4
        assert values.shape[1] <= columns

    check()
