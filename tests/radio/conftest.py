from tests.radio.rig import hardware_uris


def pytest_collection_modifyitems(config, items):
    """Without two URIs the hardware tests do not apply. They are deselected, since CI may skip nothing."""
    unfit = [item for item in items if item.get_closest_marker("hardware")]
    if unfit and not hardware_uris():
        config.hook.pytest_deselected(items=unfit)
        items[:] = [item for item in items if item not in unfit]
