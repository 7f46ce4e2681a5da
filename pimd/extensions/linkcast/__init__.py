"""Multicast whose tree travels in each packet, after Bag-Mohammadi, Samadian-Barzoki and Yazdani.

Every router numbers its `links`. A `receiver`'s router sends Joins toward the source, which gather
those numbers, and the source's router keeps the `atlas` from which it makes each group's codes.
The routers between keep nothing of any group or source.
"""
