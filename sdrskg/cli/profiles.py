"""`sdrskg profiles`."""

import click

from sdrskg.cli.output import finish, json_option


@click.command()
@click.argument("name", required=False)
@json_option
def profiles(name: str | None, as_json: bool) -> None:
    """List the profiles, or print one to copy and edit.

    NAME is a profile's name or a TOML file's path. A file is checked, and printed with its defaults filled in.

    \b
    Examples:
      sdrskg profiles
      sdrskg profiles sim-office > my-room.toml
      sdrskg demo --profile my-room.toml
    """
    from sdrskg.radio.profile import load_profile, profile_names

    if name is not None:
        profile = load_profile(name)
        finish({"ok": True, "profile": profile.as_json()}, [profile.to_toml().rstrip("\n")], as_json)
        return
    listed = [load_profile(each) for each in profile_names()]
    lines = [
        f"{each.name:<12}{each.radio.carrier_hz / 1e6:>6g} MHz{each.radio.sample_rate_hz / 1e6:>5g} MS/s  "
        f"{each.description}"
        for each in listed
    ]
    lines += ["", "To make your own: sdrskg profiles NAME > my.toml, edit it, then give --profile my.toml"]
    finish({"ok": True, "profiles": [each.as_json() for each in listed]}, lines, as_json)
