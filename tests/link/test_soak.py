from tools.soak import FAULTS, Soak


def test_links_with_loss_interference_and_kills_deliver_each_message_once(tmp_path):
    soak = Soak(tmp_path, "sim-paper", seed=1, kill_share=0.8)
    for _ in range(3):
        soak.link()
    soak.close()
    counts = soak.counts
    assert counts["delivered"] == 3
    assert not any(counts[name] for name in FAULTS)
    assert {name.split()[2] for name in counts if name.startswith("kills of")} == {"Alice", "Bob"}
    assert counts["frames interfered with"] and 0.15 < counts["frames dropped"] / counts["frames"] < 0.25
