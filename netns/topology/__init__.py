"""Reads a lab file or a graph into a plan, the complete description of a network (plan.py).

file.py is the entry point. document.py parses the YAML, and reader.py validates values. network.py,
settings.py, steps.py and expectations.py each read their section of the file. routing.py computes
the unicast routes. generators.py and `importing` produce lab files from graphs.
"""
