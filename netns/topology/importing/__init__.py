"""Makes a network of a GraphML or GML file, such as the Internet Topology Zoo's.

Whatever is changed, assumed or left out on the way gets a note. What cannot be read without a
guess is refused, with its line.
"""

from netns.topology.importing.network import import_file

__all__ = ["import_file"]
