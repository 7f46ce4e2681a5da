"""The columns that `pimd show relocation` prints. With `--json` it prints every field."""

COLUMNS = {
    "relocation": ("group", "state", "rp", "iif", "neighbor", "old_rp", "old_iif", "old_neighbor"),
}
