"""Imports a topology from a GraphML or GML file, such as those of the Internet Topology Zoo.

Everything that the import changes, assumes or leaves out is reported in a note. Input that cannot
be read without guessing is refused, with its line number.
"""

from netns.topology.importing.network import import_file

__all__ = ["import_file"]
