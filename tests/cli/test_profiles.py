from sdrskg.radio.profile import load_profile

SIMULATED = {"sim-office", "sim-paper", "sim-still"}


def test_the_list(cli):
    assert set(cli("profiles").out.split()) >= SIMULATED
    assert {profile["name"] for profile in cli("profiles", "--json").json["profiles"]} >= SIMULATED


def test_a_printed_profile_can_be_edited_and_used(cli, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(cli("profiles", "sim-office").out.replace("snr_db = 25.0", "snr_db = 12"))
    expected = load_profile("sim-office").changed({"channel.snr_db": 12})
    assert cli("profiles", path, "--json").json["profile"] == expected.as_json()


def test_a_wrong_name_or_path_is_one_line(cli, tmp_path):
    assert "one of" in cli("profiles", "kitchen").error
    assert "absent.toml" in cli("profiles", tmp_path / "absent.toml").error
    assert "folder" in cli("profiles", tmp_path).error
