"""Multicast whose tree travels in each packet, after Bag-Mohammadi, Samadian-Barzoki and Yazdani.

Every router numbers its `links`. A `receiver`'s router sends Joins toward the source, which gather
those numbers, and the source's router keeps the `atlas` from which it makes each group's codes.
The routers between keep nothing of any group or source.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.linkcast.extension import Linkcast

    return Linkcast()
