"""Checks that each macro of RFC 7761 sections 4.1 to 4.6 is in the code under its own name."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

import pimd.core

CORE = Path(pimd.core.__file__).parent

# By file and class: the RFC's spelling of each macro, and its name in the code.
MACROS = {
    "sm/tree.py:Tree": {
        "joins(*,G)": "joins",
        "joins(S,G)": "joins",
        "DownstreamJPState(*,G,I)": "downstream_jp_state",
        "DownstreamJPState(S,G,I)": "downstream_jp_state",
        "lost_assert(*,G)": "lost_assert",
        "lost_assert(S,G)": "lost_assert",
        "RPF'(*,G)": "rpf_prime",
        "RPF'(S,G)": "rpf_prime",
        "RPF_interface(S)": "rpf_interface",
        "I_Am_Assert_Loser(S,G,I)": "i_am_assert_loser",
        "AssertWinner(S,G,I)": "assert_winner",
        "AssertWinnerMetric(S,G,I)": "assert_winner_metric",
    },
    "sm/group.py:Group": {
        "immediate_olist(*,G)": "immediate_olist",
        "pim_include(*,G)": "pim_include",
        "local_receiver_include(*,G,I)": "local_receiver_include",
        "lost_assert(*,G,I)": "lost_assert_on",
        "I_am_RP(G)": "i_am_rp",
        "JoinDesired(*,G)": "join_desired",
        "RPTJoinDesired(G)": "rpt_join_desired",
        "CouldAssert(*,G,I)": "could_assert",
        "AssertTrackingDesired(*,G,I)": "assert_tracking_desired",
        "rpt_assert_metric(G,I)": "rpt_assert_metric",
    },
    "sm/flow.py:Flow": {
        "SPTbit(S,G)": "spt_bit",
        "KeepaliveTimer(S,G)": "keepalive",
        "immediate_olist(S,G)": "immediate_olist",
        "inherited_olist(S,G)": "inherited_olist",
        "inherited_olist(S,G,rpt)": "inherited_olist_rpt",
        "pim_include(S,G)": "pim_include",
        "pim_exclude(S,G)": "pim_exclude",
        "local_receiver_include(S,G,I)": "local_receiver_include",
        "local_receiver_exclude(S,G,I)": "local_receiver_exclude",
        "prunes(S,G,rpt)": "prunes",
        "DownstreamJPState(S,G,rpt,I)": "downstream_jp_state_rpt",
        "lost_assert(S,G,I)": "lost_assert_on",
        "lost_assert(S,G,rpt)": "lost_assert_rpt",
        "lost_assert(S,G,rpt,I)": "lost_assert_rpt_on",
        "RPF'(S,G,rpt)": "rpf_prime_rpt",
        "DirectlyConnected(S)": "directly_connected",
        "CouldRegister(S,G)": "could_register",
        "JoinDesired(S,G)": "join_desired",
        "PruneDesired(S,G,rpt)": "prune_desired",
        "CouldAssert(S,G,I)": "could_assert",
        "AssertTrackingDesired(S,G,I)": "assert_tracking_desired",
        "my_assert_metric(S,G,I)": "my_assert_metric",
        "spt_assert_metric(S,I)": "spt_assert_metric",
    },
    "sm/tib.py:Tib": {"RP(G)": "rp"},
    "sm/data.py:": {
        "CheckSwitchToSpt(S,G)": "check_switch_to_spt",
        "SwitchToSptDesired(S,G)": "switch_to_spt_desired",
        "Update_SPTbit(S,G,iif)": "update_spt_bit",
    },
    "sm/rendezvous.py:": {"packet_arrives_on_rp_tunnel(pkt)": "packet_arrives_on_rp_tunnel"},
    "sm/asserts.py:": {"infinite_assert_metric()": "infinite_assert_metric"},
    "neighbors.py:": {"dr_is_better(a,b,I)": "dr_is_better"},
    "neighbors.py:Neighbors": {
        "NBR(I,A)": "nbr",
        "DR(I)": "dr",
        "lan_delay_enabled(I)": "lan_delay_enabled",
        "Effective_Propagation_Delay(I)": "effective_propagation_delay",
        "Effective_Override_Interval(I)": "effective_override_interval",
        "Suppression_Enabled(I)": "suppression_enabled",
    },
    "interfaces.py:Interface": {
        "I_am_DR(I)": "i_am_dr",
        "J/P_Override_Interval(I)": "jp_override_interval",
    },
}


@cache
def names_read_in_the_core():
    nodes = [node for file in CORE.rglob("*.py") for node in ast.walk(ast.parse(file.read_text()))]
    read = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Load)]
    return {getattr(node, "attr", None) or getattr(node, "id", None) for node in read}


def docstring(place, name):
    """The docstring of a function or method. That of an attribute is its class's."""
    file, owner = place.split(":")
    scope = ast.parse((CORE / file).read_text())
    if owner:
        (scope,) = (node for node in scope.body if getattr(node, "name", None) == owner)
    for node in scope.body:
        if isinstance(node, ast.FunctionDef) and node.name == name:
            return ast.get_docstring(node) or ""
    assert re.search(rf"self\.{name}(: .+)? = ", ast.unparse(scope)), f"{place} has no {name}"
    assert f"`{name}`" in ast.get_docstring(scope)
    return ast.get_docstring(scope)


@pytest.mark.parametrize(
    ("spelling", "place", "name"),
    [(rfc, place, name) for place, macros in MACROS.items() for rfc, name in macros.items()],
)
def test_a_macro_is_defined_documented_and_used(spelling, place, name):
    text = " ".join(docstring(place, name).split())
    assert spelling in text
    assert re.search(r"RFC 7761 4\.\d", text)
    assert name in names_read_in_the_core()
