"""Defences that more than one control switches off. Each switch lasts for a `with` block, in this process only."""

from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

from sdrskg.link.keys import LinkKeys


def no_authentication_secret() -> AbstractContextManager[object]:
    """Every key follows from the opening and the channel alone, as in key generation without a PUF."""
    derive = LinkKeys.derive

    def without_secret(secret: bytes, *public: Any) -> LinkKeys:
        return derive(b"", *public)

    return patch.object(LinkKeys, "derive", without_secret)
