"""The configuration of a router: its settings, and how they are read and checked.

- `model` defines every setting of the core, with its type and default.
- `extended` adds the settings of extensions, whose modules `discovery` finds.
- `file` reads and writes the TOML file, and `text` decodes its bytes.
- `schema` converts the parsed data to the model's classes, and `units` parses quantities.
- `checks` has the checks that involve several settings.
- `errors` formats the error messages.
"""
