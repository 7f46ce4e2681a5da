"""The settings of a router (`model`), and how they are read from what people type."""
