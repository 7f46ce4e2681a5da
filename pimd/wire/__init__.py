"""The packet formats: these modules convert between bytes and immutable message objects.

They keep no state and do no I/O.

- `pim`, `igmp`, `mld`, `ip` and `tcp` each encode and decode one protocol.
- `membership` chooses between `igmp` and `mld`.
- `address` has IP addresses and prefixes, and `checksum` has the Internet checksum.
- `errors` defines the error that all decoders raise.
- `summary` helps to print a decoded message.
"""
