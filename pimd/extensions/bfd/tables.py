"""The columns that `pimd show bfd` prints. With `--json` it prints every field."""

COLUMNS = {
    "bfd": ("interface", "neighbor", "state", "transmit_ms", "detection_ms", "failures", "why"),
}
