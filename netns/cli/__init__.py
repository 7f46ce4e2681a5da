"""The `pimlab` command.

Each module registers its subcommands at start-up, but imports what a subcommand needs only when
that subcommand runs. This keeps the start-up fast.
"""
