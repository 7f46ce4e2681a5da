"""`Lab.explain` in a live lab."""

import pytest

from netns import LabError
from tests.live.networks import CHANNEL, line

pytestmark = pytest.mark.live


def test_explain_returns_the_daemons_sentences_while_it_runs(lab, plane):
    net = lab(line(2, plane))
    idle = f"Nothing from {net.address('src')} is forwarded"
    assert any(sentence.startswith(idle) for sentence in net.explain("r1", CHANNEL, "src"))
    assert not any(sentence.startswith(idle) for sentence in net.explain("r1", CHANNEL))
    net.kill("r1")
    with pytest.raises(LabError, match="r1's daemon is not running"):
        net.explain("r1", CHANNEL)
