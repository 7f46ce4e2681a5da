"""The driver that exchanges link state with the OSPF daemon on this machine."""
