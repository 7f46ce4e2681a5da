"""The firewall check: nftables and iptables rules are read into one form and run on probes."""
