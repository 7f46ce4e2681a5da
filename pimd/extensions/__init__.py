"""The extensions: mechanisms beyond RFC 7761, each in a package of its own.

Like the core, an extension does no I/O. `api` has the names that a new extension needs, and
`registry` creates the extensions that the configuration turns on. `catalog` collects their wire
formats. `command` lets them add commands, and `driver` lets the daemon do I/O for them. The other
modules here hold what several extensions share.
"""
