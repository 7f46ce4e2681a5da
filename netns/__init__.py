"""The lab: whole networks of pimd, in namespaces or on a virtual clock."""
